"""Constants and coefficient fields from data, by Gauss-Newton around many solves."""
