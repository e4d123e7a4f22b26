"""The engine for factors that nest, with any random columns for the innermost."""
