# The convergence-rate study: the error against gw and p, with fitted slopes.
grids:
  - problem=fit2d model=khorder hd=3 hw=45 gd=2 activation=relu p=40 gw=5,15,30,45,60
  - problem=fit2d model=khorder hd=3 hw=45 gd=2 activation=relu p=1,5,10,20,30,40 gw=200
  - problem=fit2d model=khorder hd=3 hw=45 gd=2 activation=tanh p=30 gw=36,48,60,72,84
  - problem=fit2d model=khorder hd=3 hw=45 gd=2 activation=tanh p=1,5,10,20,30,40 gw=250
recipes:
  fast: [budget=7, points=1000]
rates:  # one for each grid; the theorems give gw^-1 and p^-log10(2)
  - {title: "relu, p=40", key: gw, slope: -1}
  - {title: "relu, gw=200", key: p, slope: -0.30103}
  - {title: "tanh, p=30", key: gw, slope: -1}
  - {title: "tanh, gw=250", key: p, slope: -0.30103}
notes:
  - The paper names no problem for this study; fit2d is our choice.
