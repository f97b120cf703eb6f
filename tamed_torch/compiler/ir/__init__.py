"""A program's two forms, nodes and loop nests, and the way from the first to the second."""
