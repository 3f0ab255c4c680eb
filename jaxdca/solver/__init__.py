"""How it is minimised: the iteration with its steps, momentum and metrics, and `solve`."""
