"""The paper's claims as figures. Each function takes its settings, and returns a figure and fitted numbers."""
