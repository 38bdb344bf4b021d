"""`sample`, `warmup` and `run`: the compiled loop, its two drivers, devices, streaming moments and `Result`."""
