"""Warm-up in pure JAX: one tuned quantity a file, composed in `warmup`."""
