"""The examples that `python -m bregman_jax` runs. Each has a function `show`."""
