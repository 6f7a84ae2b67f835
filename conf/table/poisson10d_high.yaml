# Three high-frequency Poisson problems in 10D: pinn, horder and khorder by order.
grids:
  - problem=poisson10d_sum model=pinn
  - problem=poisson10d_sum model=horder,khorder p=1,3,5,7,9
  - problem=poisson10d_triple model=pinn
  - problem=poisson10d_triple model=horder,khorder p=1,3,5,7,9
  - problem=poisson10d_chain model=pinn
  - problem=poisson10d_chain model=horder,khorder p=1,3,5,7,9
recipes:
  fast: [budget=60]
