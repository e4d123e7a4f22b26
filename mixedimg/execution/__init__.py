"""Runs work within the machine's means: on threads or on Dask, under a memory budget, and resumably."""
