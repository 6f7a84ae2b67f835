# The keys and their types are in khcli/schema.py. The recipe comes last, as it sets the others.
defaults:
  - base_config
  - _self_
  - model: khorder
  - problem: helmholtz2d
  - optimizer: soap
  - sampler: pooled
  - recipe: fast

hydra:
  job:
    name: khorder
  help:
    template: |
      khorder train [key=value ...]       one run
      khorder sweep [key=a,b,c ...]       a run for each combination, then a table and plots

      == Groups: choose with group=option; problem also takes the path of a YAML file ==
      $APP_CONFIG_GROUPS
      == Keys: set with key=value; null leaves the choice to the problem or to a rule ==
      $CONFIG
      == Flags ==
      --cfg job       print the config and stop; with --package KEY, only that part
      --hydra-help    Hydra's own flags, and how to install tab completion
