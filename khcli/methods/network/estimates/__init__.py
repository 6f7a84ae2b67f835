"""The error of a trained network in any dimension: by random paths, or by a linear solve."""
