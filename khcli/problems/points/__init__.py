"""Files of points, with or without values."""
