# A wire that no random point meets holds up the whole membrane.
variables: {x: [-1, 1], y: [-1, 1]}
shape: {center: 0, radius: 1}
holes:
  wire: {center: 0, radius: 1e-5}
equation: laplace(u) = 0
conditions: {wire: u = 1, shape: u = x}
