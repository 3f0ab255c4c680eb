"""Which variables to solve for, from which start, and how far."""
