# The best method that can take the problem: spectral, tensor_train or khorder.
name: auto
network: khcli.models.khorder.KHOrder
