"""Delta age, and the other subject-wise analyses of Masaki (2014), sections 3.3 and 4."""
