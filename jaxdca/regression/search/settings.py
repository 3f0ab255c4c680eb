"""The constants that steer the search for lower minima. None can make a certificate false."""

# The top of the automatic grid
MARGIN = 1 + 1e-3  # The top is this far above the lambda at which a column enters.
CLOSE = 1.03  # It is sought to within this factor, which is less than a step of the usual grid.
MOST_PROBES = 16  # That search tries at most this many lambdas.
HIGHEST = 100  # Above this multiple of lambda_max, the lasso's grid is the better guess.
LOWEST = 1e-4  # So it is below this one.
FINEST_SCALES = 0.1  # Under a low top the tolerance tightens, but at most to this share.
ROOM_BELOW_TOL = 1e5  # A `tol` of fewer rounding errors than this is not tightened.

# The thorough search
BUDGET = 5.5  # No start is added after the effort of this many paths. The rest of the promised 8 is for settling.
MILDER = 3  # The penalty on the way from the convex one is this many times less concave.
STARTS_PER_SWEEP = 16  # This many moves of a fit are kept, and this many starts are descended from together.
HOPE = 0.3  # A start may lie above the best fit by this share, and still be worth a descent.
OUTSIDERS = 48  # Moves consider this many variables at 0 for their gradient, and twice as many from other fits.
ADDITIONS = 5  # Of the moves of a fit, this many add a column and as many drop one. The others swap two.
LONGEST_MOVE = 10  # No move leads beyond this multiple of the largest coefficient, as it would on a flat loss.
