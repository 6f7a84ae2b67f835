"""Points, the objective, the optimizers and the loop. It reads and writes no file."""
