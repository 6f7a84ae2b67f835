# The keys' types are in khcli/config/schema.py. The recipe comes last, as it sets the others.
defaults:
  - base_config
  - _self_
  - model: auto
  - problem: helmholtz2d
  - optimizer: soap
  - sampler: pooled
  - recipe: fast

hydra:
  job:
    name: khorder
