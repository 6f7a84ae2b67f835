# Poisson in 2D: a KAN by width and grid size.
grids:
  - problem=poisson2d model=kan gw=20,40,60,80 model.options.grid=60,72,80,100
recipes:
  fast: [budget=20, points=1000, boundary_points=200]
  paper: [weights=fixed, beta=10000]
timed: true
notes:
  - The paper's KAN counts include frozen tensors; ours count what is trained.
  - The paper finds the KAN about 5 times slower than khorder in the table poisson2d.
