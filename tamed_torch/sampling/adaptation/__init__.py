"""Adaptation: the parts of warm-up that several sampler kernels share."""
