# A tensor neural network, trained on one-dimensional quadratures in float64.
name: tnn
network: khcli.models.tnn.Tnn
options:
  width: 100
  depth: 3
  rank: 50
