# The Lotka-Volterra equations: two coupled populations, in thousands, over a century.
description: Hares and lynx over many cycles.
unknowns: [hares, lynx]
variables: {t: [0, 100]}
equation:
  - hares_t = 0.55*hares - 0.028*hares*lynx
  - lynx_t = 0.024*hares*lynx - 0.8*lynx
conditions:
  t_min: [hares = 30, lynx = 4]
