# Independent uniform points, new at every step.
name: uniform
