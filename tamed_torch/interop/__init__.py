"""torchsde's functions, on our own methods."""
