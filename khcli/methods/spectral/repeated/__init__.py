"""What the solvers share that solve one problem many times: inverse problems, families, modes."""
