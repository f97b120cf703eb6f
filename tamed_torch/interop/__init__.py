"""torchsde's functions, on the tamed scheme."""
