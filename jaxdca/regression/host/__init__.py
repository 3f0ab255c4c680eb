"""The host route: the loss on a table in NumPy, and a path followed through working sets."""
