"""FRATS, the functional regression along fibre tracts of Zhu et al. (2010)."""
