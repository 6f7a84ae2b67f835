"""The check that ends every run. It knows only the problem and the solution's jet."""
