# HOrderDNN: a dense net on the tensor-product basis, (p+1)^d inputs.
name: horder
network: khcli.models.horder.HOrder
