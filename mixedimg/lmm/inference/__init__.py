"""Tests, intervals and predictions from a solution."""
