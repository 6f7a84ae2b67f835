# horder with no hidden layer, on a mesh that refines itself; up to 3 variables.
name: spectral
network: khcli.models.spectral.Spectral
