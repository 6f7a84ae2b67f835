# Poisson in 2D: pinn, horder and khorder by order.
grids:
  - problem=poisson2d model=pinn
  - problem=poisson2d model=horder,khorder p=1,3,5,7,9
notes:
  - The paper gives the lowest error seen in a run.
