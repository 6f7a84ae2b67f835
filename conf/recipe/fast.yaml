# @package _global_
# An error of 1e-5 on your own problem, or the paper's network on one of its own.
defaults:
  - override /optimizer: soap
  - override /sampler: pooled

recipe: fast
points: auto
boundary_points: auto
