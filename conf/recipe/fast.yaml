# @package _global_
# The paper's network, or one sized by rule for your own problem, trained in minutes.
defaults:
  - override /optimizer: soap
  - override /sampler: pooled

recipe: fast
points: auto
boundary_points: auto
