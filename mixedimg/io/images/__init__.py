"""Scans of any format become a matrix of voxels by scans, and maps go back in the same form."""
