# The class of the paper's theorems: clamped polynomials, weights and one outer function.
name: kst
network: khcli.models.kst.Kst
