# Poisson on an L-shape: a corner singularity plus a wave.
name: poisson_lshape
d: 2
variables: {x: [-1, 1]}
holes:
  notch: {from: [0, -1], to: [1, 0]}
define:
  # The angle in [0, 3*pi/2], measured from the bisector so that atan2's cut lies in the notch.
  theta: 3*pi/4 + atan2(-x[1] - x[2], x[2] - x[1])
  corner: (x[1]^2 + x[2]^2)^(1/3)*sin(2*theta/3)
  wave: x[2]*cos(4*pi*(x[1] + 2*x[2]))
# `corner` is harmonic. With auto, its unbounded derivatives would have to cancel in rounding.
equation: -laplace(u) = -laplace(wave)
conditions:
  rest: u = auto
exact: corner + wave
settings: {p: 9, hd: 3, hw: 90, gd: 3, gw: 90, points: 6000, boundary_points: 400}
