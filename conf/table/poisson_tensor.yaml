# Tensor-product Poisson problems in 5D and 10D: khorder against a tensor network.
grids:
  - problem=poisson5d_tensor model=khorder p=1,3,5,7,9
  - problem=poisson5d_tensor model=tnn
  - problem=poisson10d_tensor model=khorder p=1,3,5,7,9
  - problem=poisson10d_tensor model=tnn
recipes:
  fast: [budget=40]
timed: true
