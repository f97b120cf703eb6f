"""Finds what a call of a function changes outside itself, and undoes it."""
