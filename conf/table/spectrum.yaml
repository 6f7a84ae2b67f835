# The frequency analysis: the error at frequencies 2, 4, 8 and 16 during training.
grids:
  - problem=fit2d model=pinn hd=2 hw=5 gd=2 gw=10 spectrum=true
  - problem=fit2d model=horder,khorder p=1,3,5,7,9 hd=2 hw=5 gd=2 gw=10 spectrum=true
recipes:
  fast: [budget=50, points=1000]
