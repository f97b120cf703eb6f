"""Learns a drift and a noise from series, or an energy from samples.

Three objects carry a fit: the `Observations` with their `Batches`, a `StandardModel`, and an `Objective` that compares
the two. `fit` trains with them directly. `SeriesDataModule` and `DriftLearner` present them to Lightning.

The constants of a user's formula have a route of their own: a `Mechanism` maximises a float64 `Likelihood`, which also
serves `log_prob`.
"""
