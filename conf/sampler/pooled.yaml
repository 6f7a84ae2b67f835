# Random tuples from a small pool of stratified values per coordinate.
name: pooled
