"""The engine for one grouping factor, or none."""
