"""The linear mixed model, of one response or at every voxel."""
