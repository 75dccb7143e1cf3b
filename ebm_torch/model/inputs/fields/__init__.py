"""Normal vectors that are one input: random fields and multivariate normals."""
