"""Markov kernels: the contract in `base`, then one algorithm a file."""
