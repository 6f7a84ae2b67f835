# High-frequency Helmholtz in 10D: pinn, horder and khorder by order.
grids:
  - problem=helmholtz10d_chain model=pinn
  - problem=helmholtz10d_chain model=horder,khorder p=1,3,5,7,9
recipes:
  fast: [budget=80]
