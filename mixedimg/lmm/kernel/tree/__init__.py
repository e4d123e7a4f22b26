"""The general engine, which eliminates any random effects along a tree."""
