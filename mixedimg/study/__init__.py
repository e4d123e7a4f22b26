"""A table and scans become a checked study. Here is what all image models share of that."""
