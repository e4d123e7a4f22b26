"""Results on disk: the saved format, and maps and tables for other programs."""
