"""This package holds the two intermediate representations, `nodes` and `loops`, and the passes between them."""
