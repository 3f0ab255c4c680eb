"""The matrices and linear maps `A` inside a loss."""
