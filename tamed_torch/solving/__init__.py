"""The SDE solvers: methods, wrappers, controllers and observers, and the one driver that runs them."""
