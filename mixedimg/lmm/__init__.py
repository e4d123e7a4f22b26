"""The linear mixed model: its estimator, its tests, and the model and result of one response."""
