"""Corrections for the number of voxels. They take statistics and a neighbourhood, and know of no model."""
