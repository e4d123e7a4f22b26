"""Compiled loops over independent blocks of rows, for the sandwich of many voxels."""
