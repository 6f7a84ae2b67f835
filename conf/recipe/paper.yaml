# @package _global_
# The paper's protocol: Adam, 50,000 steps, uniform points, annealed weights.
defaults:
  - override /optimizer: adam
  - override /sampler: uniform

recipe: paper
tanh_gain: 1.6667  # Xavier's usual 5/3. The paper names none; with 1, helmholtz2d fails
input_std: 0
then: []
steps: 50000
weights: annealing
sampler:
  corners: false
  edges: 0
  follow: 0
