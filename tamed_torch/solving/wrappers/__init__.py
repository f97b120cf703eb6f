"""Wrappers, each of which turns one stepper into another."""
