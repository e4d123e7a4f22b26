"""Density regression: the two-step Gaussian mixture of Kim et al. (2016)."""
