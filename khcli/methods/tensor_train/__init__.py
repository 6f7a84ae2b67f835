"""Solutions as tensor trains: products of small matrices, one for each variable."""
