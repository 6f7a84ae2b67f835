"""The ways to solve a problem, one in each folder. None imports another."""
