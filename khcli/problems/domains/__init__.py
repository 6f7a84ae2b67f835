"""Where a problem lives: solids, the parts of the boundary, and points on them."""
