# Coupled Poisson problems in 5D and 10D: pinn against khorder.
grids:
  - problem=poisson5d_coupled model=pinn
  - problem=poisson5d_coupled model=khorder p=1,3,5,7,9
  - problem=poisson10d_coupled model=pinn
  - problem=poisson10d_coupled model=khorder p=1,3,5,7,9
recipes:
  fast: [budget=150]
