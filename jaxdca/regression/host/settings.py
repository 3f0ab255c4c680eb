"""Every number that steers the working sets, with what it trades. None of them can make a certificate false."""

# Which variables to hold
SOON_CONVEX = 0.97  # of the next lambda, from which a gradient is due to enter: lower is a larger set, fewer rounds
SOON_GENEROUS = 0.85  # likewise on a nonconvex path, whose gradients have no trend, and where only rounds are dear
LEAST_GROWTH = 100  # variables that one round may add, or half the set if that is more: more rounds, or a larger set

# Which lambdas to solve together
WINDOW = 16  # the most in one compiled call: fewer rounds, but a larger set
WIDE_UP_TO = 320  # variables; beyond them the window is halved, since each product costs more than a round saves
WIDEST_CURVED = 12  # the window under a loss that is not quadratic, whose Hessian fits far lambdas badly
LEAST_SIGHT = 2  # to which a model that went astray narrows that window: narrower is safer, but takes more rounds
WIDEST_APART = 4  # likewise, if each lambda has a start of its own
ITERATIONS_PER_ROUND = 1000  # of such lambdas, which dwarf a round's fixed cost: more of them would only swell the set
PREDICTORS_PER_ROUND = 150_000  # below so many, a round's fixed cost counts, and a wider window shares it out
FULL_WIDTH_DENSE = 8  # vectors that one pass over a dense X multiplies at about the price of one
FULL_WIDTH_SPARSE = 3  # likewise for a sparse X
REACH = 0.3  # of the last solved lambda, down to which others join its window: fewer rounds, but poorer starts
FURTHEST_FORECAST = 16  # steps of the path: a longer extrapolation is worse than none
ROUGH = 1e-5  # the `tol` from which a parabola that failed gives way to a line; through finer fits it stays the better

# Following a nonconvex path
ON_TRACK = 1e-6  # the residual from which the path goes on, since a finer one changes no basin
SAME_MINIMUM = 1e-7  # of the objective; a descent that lands so near a known one is dropped, sparing half its rounds
SIMILAR = 0.5  # the correlation from which one column can stand in for another: lower tries more exchanges
MOST_TARGETS = 32  # of an exchange, for one coefficient, so that the work stays small when all columns are alike
MOST_PAIRS = 2**19  # that are compared for an exchange: more find a lower objective in large sets, but take longer
MOST_EXCHANGES = 5  # for one lambda: a lower objective, against a solve for each

# How far to solve a model
CURVED_FLAW = 0.03  # of the residual, that a stale Hessian leaves anyway: lower wastes iterations, higher costs rounds
FIRST_RESIDUAL = 0.1  # of the step in lambda, as the guess at a new lambda's residual; at most its square
CURVED_ITERATIONS = 200  # in one round, and as many again after each `PATIENCE` rounds: an old model is worth few
WORK_PER_CALL = 2e9  # multiplications: it bounds the wait for Ctrl-C
LEAST_ITERATIONS = 100  # in one call, however large the set
PATIENCE = 12  # rounds without progress before a lambda counts as stalled
LAGGING = 2  # such rounds, after which it gets a Hessian of its own: sooner, and the others wait for it
PROGRESS = 0.9  # of the best residual, which counts as progress

# Damping of a step that went uphill, in units of the loss's first curvature
FIRST_DAMPING = 0.1  # where the Hessian may be singular, times the step in lambda: safer, but slower
DAMPING_UP, DAMPING_DOWN = 4, 5  # its least rise after a failure, and its fall after a success
DAMPING_LEAP = 100  # its greatest rise, so that one overflow does not freeze the steps
LEAST_DAMPING = 1e-9  # after a failure; a thousandth of it is always there, for a flat loss

# The Gram matrix
SMALLEST_PROGRAM, SECOND_PROGRAM = 32, 128  # slots; then four sizes to each doubling: shorter vectors, more programs
SMALLEST_BUCKET = 96  # variables; a product with fewer costs less than the switch to it
BUCKETS = 4  # sizes of Gram matrix in one program, evenly spaced: less padding, but longer compilation
FIRST_PROGRAM_UP_TO = 1024  # slots; larger programs are compiled only once a support needs them
FIRST_SLOTS = 2048  # in the first program for several outputs: more spare a compilation, but lengthen every vector
GRAM_BYTES = 2**27  # that it may take in float32, however small X is: more serves larger sets of long columns
ROWS_AT_ONCE = 1024  # of it that are computed together: more are faster, but take memory beside it
SUPPORT_PER_ROW = 1.5  # the set to expect, as a support has at most one variable per row: too low compiles twice
USUAL_SUPPORT = 0.25  # for each row, at the end of a path: too high uses products where a Gram matrix is faster
FITS_IN_CACHE = 192  # variables; products with a larger Gram matrix wait for memory, so it is kept in float32
ROUNDED_ITERATIONS = 1500  # for one lambda, after which float32 is taken to be the obstacle
ROUNDED_RANGE = 1e8  # scales beyond this, or below its inverse, could leave the range of float32
WORTH_A_SMALLER_SET = 1e7  # multiplications for one start, from which a smaller Gram matrix repays making it
THREADS_PAY_ABOVE = 1024  # variables; below, handing a product to another thread takes as long as doing it
COVARIANCE_UP_TO = 1024  # columns of a tall least-squares problem, for which one whole Gram matrix is cheapest
FOLDS_KEPT = 10  # whose Gram matrices wait for another grid or penalty

# Stretches, in which the core corrects its models against the data
STRETCH = 24  # lambdas: more are fewer rounds, but an older Hessian
STRETCH_ROWS = 4096  # the most; with more rows, a round's fixed cost no longer counts
STRETCH_ENTRIES = 600_000  # rows times slots, beyond which the host's products with many vectors are faster
STRETCH_GOAL = 1e-6  # the least residual to aim for, since its products are in float32
WORTH_A_STRETCH = 3  # times that goal; a smaller residual is left to the host, whose gradients are exact
MOST_CORRECTIONS = 6  # of one model; if they do not suffice, a new Hessian will do better
TILE = 16, 128  # columns and rows in one pass of a loop: larger ones leave the registers, and need more padding

# The second core. Times are in entries of a Gram matrix, of which a microsecond has about 10,000.
WORTH_HALVING = 1e7  # below it, waking another thread takes as long as it saves
PASS_WORK, VECTOR_WORK = 0.7, 0.05  # of a byte of a dense matrix in a product, and more for each vector
ROW_WORK = 100  # of one row's loss and slope
COPY_WORK = 100  # of fetching an entry of a column
SOLVE_PRODUCTS = 8  # that one model takes, as a rule
WORTH_A_REHEARSAL = 10**7  # entries of X, from which reading them takes long enough to compile meanwhile

# Products with the columns themselves. Their times are in entries of a Gram matrix.
DENSE_WORK, SPARSE_WORK = 3, 24  # of an entry of a dense or sparse column, there and back
SLOT_WORK = 60  # of the vectors that an iteration passes over, for each slot
CURVED_GRAM = 3  # times the work of its products, that a Gram matrix costs if it must be renewed
BEND_ENTRIES = 30  # of a dense row of X that take as long as one row of a product with the Cox loss's Hessian
BENT_AT_ONCE = 2**20  # entries of columns for such products: more take fewer calls, but more memory
NEW_WEIGHTS = 1.0  # the cost of another point's curvature, in evaluations of the gradient
SMALLEST_PRODUCTS = 1024  # slots; then four times as many each time: fewer programs, but longer vectors
SHRINK = 0.9  # of the set; while more is wanted the rest stays, since laying the columns out costs ten products
ROW_STRIP, COLUMN_STRIP = 4, 8  # entries that are summed before one scatter: fewer scatters, but more padding
CHUNK, BLOCK = 1024, 64  # strips and dense columns in one pass of a loop: fewer passes, but more padding
COPY_AT_ONCE = 2**15  # entries of dense columns: more take fewer calls, but leave the cache
