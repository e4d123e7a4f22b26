"""The compiled step of EM for a mixture with shared components."""
