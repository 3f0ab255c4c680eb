"""Regularisation paths for a table of data: the host picks working sets and calls the compiled core."""
