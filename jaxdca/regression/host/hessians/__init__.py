"""The Hessian on a working set: as a Gram matrix, or as products with the columns themselves."""
