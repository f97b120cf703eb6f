"""Draws from exp(−energy) by tamed Langevin and Hamiltonian chains."""
