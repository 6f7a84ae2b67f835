# Fitting in 10D: a KAN against khorder.
grids:
  - problem=fit10d model=kan gw=50 model.options.grid=100
  - problem=fit10d model=khorder p=9
recipes:
  fast: [budget=40]
timed: true
notes:
  - The paper's KAN counts include frozen tensors; ours count what is trained.
  - The paper states width 50, used here, but its count is that of width 40.
  - The paper finds the KAN about 12 times slower.
