"""Reading and checking X, y and the options; the columns' scales, the null model and the grid."""
