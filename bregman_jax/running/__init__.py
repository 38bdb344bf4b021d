"""Running many chains: the compiled loop, devices, streaming statistics, checkpoints and results."""
