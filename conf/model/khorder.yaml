# K-HOrderDNN: a shared inner net on a polynomial basis, then an outer net.
name: khorder
network: khcli.models.khorder.KHOrder
