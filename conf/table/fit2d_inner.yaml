# Fitting in 2D: the inner net's depth and width, with gw = 2 hw.
grids:
  - problem=fit2d model=pinn hd=1,2,3 hw=5,10,25,45 gd=2 gw=2hw
  - problem=fit2d model=horder,khorder p=1,3,5,7,9 hd=1,2,3 hw=5,10,25,45 gd=2 gw=2hw
recipes:
  fast: [budget=7, points=1000]
column: hw
shown: {hd: 3, hw: 45}
