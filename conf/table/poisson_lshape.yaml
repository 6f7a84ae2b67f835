# Poisson on the L-shape: pinn, horder and khorder by order.
grids:
  - problem=poisson_lshape model=pinn
  - problem=poisson_lshape model=horder,khorder p=1,3,5,7,9
recipes:
  fast: [budget=25, points=1000, boundary_points=200]
