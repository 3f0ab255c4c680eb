"""Every number that steers the search for lower minima, with what it trades. None can make a certificate false."""

# The top of the grid
MARGIN = 1 + 1e-3  # above the lambda at which a column enters, so that it has not quite
CLOSE = 1.03  # the top is sought to within this factor, which is less than a step of the usual grid
MOST_PROBES = 16
HIGHEST, LOWEST = 100, 1e-4  # of lambda_max; beyond them the lasso's grid is the better guess
FINEST_GAUGE = 0.1  # of the usual one, under a low top: small lambdas better resolved, against more iterations
ROOM_BELOW_TOL = 1e5  # rounding errors; a smaller `tol` is not made finer still

REACH = 1.5  # by default, a fit is a start for lambdas up to so many times its own: lower minima, or fewer descents

# The thorough search
BUDGET = 5.5  # default paths, after which no start is added; the rest of 8 is for settling, and for miscounting
COARSE_RATIO = 0.75  # between the lambdas that are searched first: more starts for each, or fewer minima overlooked
SETTLING = 1.0  # default paths that it takes to descend at every lambda from a fit nearby
MILDER = 3  # times less concave than the penalty, on the way from the convex one
STARTS_PER_SWEEP = 16  # more share out the fixed cost; fewer are chosen with more knowledge
HOPE = 0.3  # the share by which a start may lie above the best fit, and still be worth a descent

# Moves of one column
OUTSIDERS = 48  # variables at 0 that are considered for their gradient; and twice as many that other fits have used
SWAPS, ADDITIONS, DROPS = 22, 5, 5  # of each fit, judged by the loss; together they fill one call of `penalty_values`
KEPT_MOVES = 12  # of those, judged by the objective
LONGEST_MOVE = 10  # times the largest coefficient; where the loss is nearly flat, its model would lead much further
