"""Integrals against an SDE's invariant law, to a tolerance, with a bound that includes the bias."""
