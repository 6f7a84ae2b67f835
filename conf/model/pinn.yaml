# A plain dense net on the coordinates.
name: pinn
network: khcli.models.pinn.Pinn
