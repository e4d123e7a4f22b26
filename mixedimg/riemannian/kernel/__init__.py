"""Compiled affine-invariant geometry, and the fit of one voxel.

A symmetric matrix is six numbers in NIfTI's order: xx, xy, yy, xz, yz, zz. Inside the kernels it is a tuple, so that
it stays in registers.
"""
