# The wave number jumps at z = 2, where the wave passes from air into glass.
description: A standing wave through air and glass.
variables: {x: [0, 1], z: [0, 4]}
periodic: [x]
define:
  a: 2*pi
  b: 2.9*pi
  air(s): sin(2*b)*cos(a*(s - 2)) - b/a*cos(2*b)*sin(a*(s - 2))
equation: laplace(u) + where(z < 2, a, b)^2*u = 0
conditions: {z_min: u = 1, z_max: u = 0}
exact: where(z < 2, air(z), sin(b*(4 - z)))/air(0)
