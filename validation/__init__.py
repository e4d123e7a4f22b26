"""Checks of mixedimg against R, against simulations with a known truth, and beside its peers."""
