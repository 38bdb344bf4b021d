"""`python -m benchmarks` runs the races. On a CPU, JAX gets one device for each core."""

import os

os.environ.setdefault("JAX_NUM_CPU_DEVICES", str(os.cpu_count()))
