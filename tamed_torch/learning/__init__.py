"""Learns a drift and a noise from series, or an energy from samples, with Lightning."""
