"""The spectral-element solver: least squares on a mesh of polynomials that refines itself."""
