"""The front end for NumPyro."""
