"""Targets: the batched energy that chains evaluate, its constraints, and the checks of its soundness."""
