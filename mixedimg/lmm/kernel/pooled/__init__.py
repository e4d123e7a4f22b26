"""The engine for intercepts alone in a large study, which pools the blocks of one shape."""
