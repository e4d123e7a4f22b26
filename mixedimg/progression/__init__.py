"""The progression score of Bilgel et al. (2016)."""
