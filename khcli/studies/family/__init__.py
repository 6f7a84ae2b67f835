"""The solution for all values of the parameters: a sparse polynomial over many solves."""
