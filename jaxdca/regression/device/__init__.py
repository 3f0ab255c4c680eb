"""The device route: the matrix stays on the device, and lambdas and folds are lanes."""
