# Fitting in 10, 20 and 50 dimensions: pinn, horder and khorder by order.
grids:
  - problem=fit10d model=pinn
  - problem=fit10d model=horder,khorder p=1,3,5,7,9
  - problem=fit20d model=pinn
  - problem=fit20d model=horder,khorder p=1,3,5,7,9
  - problem=fit50d model=pinn
  - problem=fit50d model=horder,khorder p=1,3,5,7,9
recipes:
  fast: [budget=40]
