model:
  name: auto
  network: khcli.models.khorder.KHOrder
  options: {}
problem:
  name: finished
  variables:
    x:
    - 0
    - 1
  conditions:
    x_min: u = 0
    x_max: u = 1
  equation: u_xx = 90*u_x
  exact: exp(90*(x - 1))
  quantities:
    area: integral(u)
optimizer:
  name: soap
  lr: null
  beta1: 0.95
  beta2: 0.95
  warmup: 50
  cooldown: 0.5
  refresh: 10
sampler:
  name: pooled
  pool: null
  edges: null
  corners: true
  follow: null
recipe: fast
p: null
hd: null
hw: null
gd: null
gw: null
inner_outputs: null
activation: null
activate_inner: false
tanh_gain: 1.0
input_std: null
then: auto
steps: null
minutes: null
budget: null
accuracy: 1.0e-05
tolerance: 1.0e-06
points: auto
boundary_points: auto
weights: scaled
beta: null
boundary_loss: mean
seed: 0
device: auto
dtype: float32
threads: 1
jobs: 1
out: null
overwrite: false
spectrum: false
slice: null
typed:
- problem
- threads
