"""Working sets inside a compiled program: a few variables at a time, on a quadratic model of the loss."""
