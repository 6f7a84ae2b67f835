model:
  name: khorder
  network: khcli.models.khorder.KHOrder
  options: {}
problem:
  variables:
    x:
    - 0
    - 1
    y:
    - 0
    - 1
  equation: laplace(u) = 0
  conditions:
    y_max: u_n = x
    rest: u = 300 + x*y
  data: problem_data.npy
  exact: 300 + x*y
  name: tiny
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
p: 2
hd: 1
hw: 3
gd: 2
gw: 4
inner_outputs: 2
activation: tanh
then:
- name: gauss_newton
  steps: 3
steps: 24
minutes: null
budget: 100.0
tolerance: 1.0e-06
points: 40
boundary_points: 32
weights: scaled
beta: null
seed: 0
device: auto
dtype: float64
threads: 1
jobs: 1
out: null
overwrite: false
spectrum: false
