# Randomly shifted Sobol points, new at every step.
name: sobol
