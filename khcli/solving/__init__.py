"""Solve, estimate the error, refine, and again. All of it happens in memory."""
