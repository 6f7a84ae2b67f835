# A textbook problem of heat transfer, in metres and kelvin.
description: A steel pin on a furnace wall, cooled by convection and radiation.
variables: {x: [0, 0.3]}
define:
  k: 15
  diameter: 0.004
  loss: 12*(u - 300) + 0.8*5.67e-8*(u^4 - 300^4)
equation: k*u_xx = 4/diameter*loss
conditions:
  x_min: u = 1200
  x_max: -k*u_n = loss
