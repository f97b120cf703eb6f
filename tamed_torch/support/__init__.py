"""Helpers that know nothing of SDEs."""
