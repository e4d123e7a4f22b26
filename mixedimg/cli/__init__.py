"""The command line, which holds no logic of its own."""
