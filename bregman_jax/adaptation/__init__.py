"""Warm-up. Each tuned quantity has a module with the pure functions `init`, `update` and `final`."""

from bregman_jax.adaptation import metric, mirror_map, smoothing, step_size, trajectory_length

__all__ = ["metric", "mirror_map", "smoothing", "step_size", "trajectory_length"]
