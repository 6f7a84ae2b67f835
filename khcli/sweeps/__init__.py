"""Sets of runs: their jobs, their manifest and their launchers. No mathematics."""
