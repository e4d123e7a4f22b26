"""Simulated studies with a known truth, for the demo, tutorials and validation."""
