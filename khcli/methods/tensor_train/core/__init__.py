"""Tensor trains as arrays: their algebra, and how to find one. Nothing here knows a problem."""
