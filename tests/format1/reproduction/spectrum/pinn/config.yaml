model:
  name: pinn
  network: khcli.models.pinn.Pinn
  options: {}
problem:
  name: fit2d
  d: 2
  variables:
    x:
    - 0
    - 1
  define:
    g(s): sum(sin(2^j*pi*s), j, 0, 5)
  equation: u = auto
  exact: prod(g(x[i]), i, 1, d)
  settings:
    p: 9
    hd: 3
    hw: 45
    gd: 2
    gw: 90
    points: 16000
optimizer:
  name: adam
  lr: 0.004
  decay: 0.9
  decays: 50
sampler:
  name: uniform
  pool: null
  edges: 0.0
  corners: false
  follow: 0.0
recipe: paper
p: 9
hd: 2
hw: 5
gd: 2
gw: 10
inner_outputs: 5
activation: tanh
then: []
steps: 20
minutes: null
budget: 100.0
tolerance: 1.0e-06
points: 32
boundary_points: null
weights: annealing
beta: null
seed: 0
device: auto
dtype: float32
threads: null
jobs: 1
out: null
overwrite: true
spectrum: true
