"""This package holds ready-made energies for the command line, the examples and the experiments."""
