# @package _global_
# The paper's protocol to the letter: Adam, 50,000 steps, uniform points, annealed weights.
defaults:
  - override /optimizer: adam
  - override /sampler: uniform

recipe: paper
then: []
steps: 50000
weights: annealing
sampler:
  corners: false
  edges: 0
  follow: 0
