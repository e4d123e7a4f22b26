"""The page of a report, and pictures of maps. Nothing here belongs to one model."""
