"""These experiments produce the figures in the manual. Run each from the repository's root with `python -m`."""
