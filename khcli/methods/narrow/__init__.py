"""Solving on infinite ranges, and in very many variables, along the equation's own paths."""
