"""The engine for residual variances that differ by group, which holds each independent block as a dense matrix."""
