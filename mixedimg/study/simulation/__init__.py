"""What the models' simulators share: a cohort, a brain, and smooth noise."""
