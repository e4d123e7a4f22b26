"""A design and responses become a solution: the estimates at each voxel."""
