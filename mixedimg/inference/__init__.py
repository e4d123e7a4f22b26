"""For any model: the outcome of a test, and its corrections for the number of voxels."""
