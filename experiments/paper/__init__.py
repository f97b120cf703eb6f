"""These experiments draw the paper's claims. Each takes its settings, and returns a figure and fitted numbers."""
