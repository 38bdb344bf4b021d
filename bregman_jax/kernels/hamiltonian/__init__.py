"""Hamiltonian Monte Carlo, from an integrator, a metric, a flight and an acceptance rule."""
