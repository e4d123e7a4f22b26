"""Fit and Maps, with their summaries, figures and reports: the public faces of a solution."""
