# What Hydra's launcher sees of a sweep: a job is a number, and khorder writes the run folders.
defaults:
  - _self_
  - override hydra/hydra_logging: none
  - override hydra/job_logging: none

job: 0

hydra:
  output_subdir: null
  job:
    name: khorder
  sweep:
    subdir: .
