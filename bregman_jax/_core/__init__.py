"""What every other folder builds on: inputs, users' functions, pytrees, loops and the base class."""
