"""Regularisation paths for a table of data, by one of two routes to the compiled core."""
