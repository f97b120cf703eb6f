"""Observers, which follow a solve without changing its paths."""
