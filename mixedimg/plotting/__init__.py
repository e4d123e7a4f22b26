"""Figures. They take arrays, tables and images, and know nothing of models."""
