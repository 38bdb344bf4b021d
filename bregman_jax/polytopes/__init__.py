"""Polytopes on the host, in float64: their interior, their own coordinates and their rounding."""
