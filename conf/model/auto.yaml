# khorder, or spectral where that is the more accurate: in up to 3 finite ranges.
name: auto
network: khcli.models.khorder.KHOrder
