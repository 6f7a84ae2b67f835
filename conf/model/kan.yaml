# A Kolmogorov-Arnold network [d, gw, 1], with cubic B-splines on its edges.
name: kan
network: khcli.models.kan.Kan
options:
  grid: 60
