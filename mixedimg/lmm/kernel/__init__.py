"""Compiled mixed-model arithmetic: arrays in, arrays out.

Symbols used throughout:

- ``n`` rows, ``p`` fixed columns, ``w = p + 1`` columns of ``Z = [X y]``, ``q`` random columns ``U``.
- ``sigma^2 V`` is the covariance of ``y``, and ``Psi`` that of the random effects over ``sigma^2``.
- ``theta`` holds the ``s`` covariance parameters: the lower triangle of each term's block of ``Psi``,
  row by row; the ratios of groups' residual variances; the variance of each smooth's wiggles; and last the log
  range of a serial correlation, if there is one.
- ``V_j`` is the derivative of ``V`` in ``theta_j``.
- ``S = Z'V^-1 Z``, ``S_j = Z'V^-1 V_j V^-1 Z`` and ``S_jk = Z'V^-1 V_j V^-1 V_k V^-1 Z``.
- ``t_j = tr(V^-1 V_j)`` and ``t_jk = tr(V^-1 V_j V^-1 V_k)``.
- A matrix is *whitened* when it is multiplied on both sides by the inverse Cholesky factor of ``S``.
"""
