"""Warm-up on the host: the choice of kernel and the tuning of its parameters."""
