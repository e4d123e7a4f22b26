"""Mixed effects on the manifold of 3 x 3 positive definite matrices, after Kim et al. (2017)."""
