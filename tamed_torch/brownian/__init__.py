"""The Brownian motion of every path, as a pure function, and the tree of halves inside a step."""
