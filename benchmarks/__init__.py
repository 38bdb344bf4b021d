"""Benchmarks, each run as `python -m benchmarks.<name>`. JAX gets one CPU device for each core."""

import os

os.environ.setdefault("JAX_NUM_CPU_DEVICES", str(os.cpu_count()))
