# @package _global_
# The lowest error in about ten minutes, with a network that khorder sizes itself.
defaults:
  - override /optimizer: soap
  - override /sampler: pooled

recipe: precise
budget: 300
accuracy: 1.0e-10
tolerance: 1.0e-7
p: auto
hd: auto
hw: auto
gd: auto
gw: auto
inner_outputs: auto
activation: auto
points: auto
boundary_points: auto
