"""Which minimum a nonconvex fit ends in: the starts that are tried on either route, and the grid."""
