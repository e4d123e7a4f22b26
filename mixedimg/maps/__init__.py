"""The fit of many responses, and its maps."""
