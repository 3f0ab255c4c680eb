"""How it is minimised: the iteration, its settings, the result and its derivatives."""
