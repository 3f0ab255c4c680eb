"""Every number that steers the traced working sets, with what it trades. None of them can make a certificate false."""

# Where they pay
LEAST_WORK = 2**16  # entries of the matrix; a smaller problem is solved before the longer compilation is repaid
SPARSE_PRICE = 4  # of a stored entry of a sparse matrix, in entries of a dense one
HESSIAN_SHARE = 100  # multiply-adds of a Hessian, for each entry and lambda: more loses on dense solutions
ONLY_HESSIAN = 10  # times that, for least squares on all columns, where one Hessian serves to the end
SPARSE_GROWTH = 32  # the most by which the set's columns, made dense, may outgrow a sparse matrix
LARGEST_GRAM = 2**26  # entries of a Gram matrix of all columns, which lanes share: it is held in memory
LEAST_SHARED_WORK = 2**23  # entries of the matrix times lanes, below which its longer compilation is not repaid
PASSES = 16  # over the data that a lambda saves with it, against the one for each column that it costs

# Sizes
SCRATCH = 2**28  # numbers that lanes may hold side by side, off the CPU
WINDOW = 10  # lambdas in a batch on a CPU: more make better products, but start further from their solutions
STAGES = 32, 64, 128  # slots of the sets that get loops of their own, if lanes share a Gram matrix; each compiles anew
LARGEST_SET = 1024  # slots: more serves larger supports, but lengthens the vectors of all
SIZE_STEP = 32  # slots, of which every size is a multiple
SMALLEST_BUCKET = 64  # variables; a product with fewer costs less than the switch to it
BUCKET_SHARES = (1 / 8, 1 / 4, 1 / 2, 3 / 4)  # of the slots: more buckets are less padding, but longer compilation
SUPPORT_PER_ROW, SPARE_SLOTS = 1.25, 48  # the set to expect, as a support has at most one variable per row
FULL = 0.95  # of the slots: beyond it, too few are left for new variables, and the whole matrix takes over

# Which variables to hold
SOON = 0.9  # of lambda, from which a gradient is due to enter: lower is a larger set, fewer rounds
GROWTH = 2  # one round may add the support over this: lower is fewer rounds, but a larger set
LEAST_GROWTH = 100  # variables that it may add in any case

# How far to solve a model
CURVED_FLAW = 0.03  # of the residual, that a stale Hessian leaves anyway: lower wastes iterations, higher costs rounds
MISSING_FLAW = 0.1  # likewise, of the largest violation outside the set
CROWDED_FLAW = 1e-3  # the same for a set that is filling up: rough solutions are dense, and would seem to outgrow it
ITERATIONS = 1000  # in one round, after which the other variables get a look
ROUGH_ITERATIONS = 100  # the same under a curved loss or a nonconvex penalty, where the model or the set soon ages
TRIALS_IN_A_ROW = 6  # between the Newton steps of several lanes, in which all wait for the slowest
TRIALS_ALONE = 3  # the same for a single lane
FIRST_RUN = 3  # times as many before the first Newton step, which a well-conditioned model never needs
NEWTON_ITERATIONS = 12  # in one such step: more converge further, but keep the other lanes waiting
HARD_ROUND, HARD_NEWTON = 4, 8  # both limits rise to the iterations so far over these, as an ill-conditioned lane needs
LONG_SEARCH = 2000  # iterations, before which no search is handed over for being slow
ROUNDS, ROUNDS_PER_LANE = 150, 10  # in all; a model that needs more is too poor to beat the whole matrix
PATIENCE = 8  # rounds without progress, after which the whole matrix takes over
PROGRESS = 0.9  # of the best residual, which counts as progress

# What a Hessian costs, in multiply-adds, against the rounds that a fresh one saves
ENTRY_PRICE = 40  # of an entry of the matrix in a round, and a quarter more for each lane
ROW_PRICE = 700  # of a row's loss and slope
GATHER_PRICE = 250  # of fetching an entry of the set's columns
ROUND_PRICE = 3e7  # of the rest of a round
RENEWAL = 1.5  # times its price, spent on rounds before a Hessian is renewed: more is fewer Hessians, more rounds
OLDEST = 8  # rounds, after which it is renewed whatever it costs, since they are evidently slow

# Damping of a step that went uphill, in units of the curvature at the null point
FIRST_DAMPING = 0.1  # where the Hessian may be singular: safer, but slower
DAMPING_UP, DAMPING_DOWN = 4, 5  # its least rise after a failure, and its fall after a success
DAMPING_LEAP = 100  # its greatest rise, so that one overflow does not freeze the steps
LEAST_DAMPING = 1e-9  # after a failure; a thousandth of it is always there, for a flat loss

# Seeking lower basins
SIMILAR = 0.5  # the correlation from which one column can stand in for another
MOST_EXCHANGES = 5  # for one lambda: a lower objective, against a solve for each
