# Fitting in 2D: the outer net's depth and width.
grids:
  - problem=fit2d model=khorder p=1,3,5,7,9 hd=1 hw=45 gd=2,3,4 gw=45,120,180
recipes:
  fast: [budget=7, points=1000]
column: gw
shown: {gd: 3, gw: 120}
