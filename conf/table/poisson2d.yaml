# Poisson in 2D: pinn, horder and khorder by order.
grids:
  - problem=poisson2d model=pinn
  - problem=poisson2d model=horder,khorder p=1,3,5,7,9
recipes:
  fast: [budget=20, points=1000, boundary_points=200, input_std=0]  # all models start alike
timed: true  # to set beside kan_poisson
notes:
  - The paper gives the lowest error seen in a run.
