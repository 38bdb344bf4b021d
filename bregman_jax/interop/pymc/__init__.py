"""The front end for PyMC."""
