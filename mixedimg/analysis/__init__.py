"""What all image models share: reading a study, saving a result, and describing its design."""
