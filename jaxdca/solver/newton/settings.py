"""The constants that steer the proximal Newton method, under either driver. None can make a certificate false.

`python -m bench.heuristics` measures what each heuristic gains.
"""

# Choosing the working set
SCREENING = 0.85  # A variable is a candidate once its gradient reaches this share of the penalty's slope.
GROWTH = 0.5  # One round may add this share of the support to the set.
LEAST_GROWTH = 100  # It may add this many variables in any case.

# The inner solve
FORCING = 0.03  # A model is solved until its residual is this share of the error that it leaves anyway.
ROUGH_ITERATIONS = 100  # This many inner iterations end a round if its model soon goes out of date.
LATE_SHARE = 0.25  # Iteration limits rise to this share of the iterations so far, as ill-conditioned problems need.
TRIALS = 3  # SPDCAe makes this many trials between subspace steps, and twice as many in a batch.
BLOCK = 6  # An accelerator makes this many trials between tests of convergence, or half as many conjugate gradients.
SUBSPACE_ITERATIONS = 12  # In a batch, a subspace step keeps the other lanes waiting for at most this many products.

# Accepting or damping a step. Damping is measured in units of the loss's curvature at the null point.
FIRST_DAMPING = 0.1  # A search starts with at most this damping if the Hessian may be singular.
DAMPING_FACTOR = 4  # Damping falls by this factor after a success, and rises by at least twice this after a failure.
DAMPING_LEAP = 100  # It rises by at most this factor, so that one overflow does not freeze the steps.
LEAST_DAMPING = 1e-9  # This is the least damping after a failure.
PROGRESS = 0.9  # A residual counts as progress if it is below this share of the best one.
PATIENCE = 10  # A search has stalled after this many accepted steps without progress.
SLOW = 2000  # This many inner iterations end any round, and the driver may then fall back on a safer method.
ROUNDS = 150  # The traced driver falls back after this many rounds, and `PATIENCE` more for each lane.

# Following a path
WINDOW = 12  # On a CPU, this many lambdas share a working set. More take fewer rounds, but a larger set.
WINDOW_REACH = 0.4  # The eager driver ends a window at this share of the lambda at which it begins.
LONGEST_JUMP = 0.7  # A nonconvex path gets waypoints wherever lambda falls below this share of the one before.
WAYPOINT_RATIO = 0.8  # Each waypoint is this share of the lambda before it.
LAST_WAYPOINT = 1e-3  # Below this share of the first lambda, the penalty is too weak for waypoints to matter.
ON_TRACK = 1e-6  # A nonconvex path goes on from a fit with this residual, since a finer one changes no basin.
MILD = 1e-2  # It goes on at once from a lambda whose steps have all left less than this residual.

# Escaping from a basin
SIMILAR = 0.5  # From this correlation on, one column can stand in for another.
MOST_EXCHANGES = 5  # One lambda gets at most this many exchanges, each of which costs a solve.
SAME_MINIMUM = 1e-4  # A restart is dropped once it is this close to a known fit, as a share of the objective.

# The sizes of compiled programs, in slots, and of arrays, in entries
SMALLEST_SET = 32  # Every size is a multiple of this one.
SMALLEST_BUCKET = 96  # A product with a smaller Gram matrix saves less than switching to it costs.
BUCKETS = 4  # One program switches among this many sizes. More have less padding, but take longer to compile.
LARGEST_SET = 1024  # This limits the traced driver's set on a CPU, and the eager driver's first program.
SUPPORT_PER_ROW = 1.25  # A set is sized for this many variables per row, since a support has at most one.
FULL = 0.95  # A support beyond this share of the slots leaves no room for new variables.
FITS_IN_CACHE = 192  # Products with a larger Gram matrix wait for memory, so the eager driver keeps it in float32.
LARGEST_GRAM = 2**26  # No Gram matrix of all columns has more entries.
SCRATCH = 2**30  # On an accelerator, the problems that a `vmap` runs side by side hold at most this many numbers.
AT_ONCE = 2**20  # A temporary array on the host has about this many entries at most.

# Prices, in multiply-adds of a large matrix product
ENTRY_PRICE = 10  # A gradient costs this much for each entry of a dense matrix.
ROW_PRICE = 600  # It costs this much for the loss and the slope of each row.
GATHER_PRICE = 150  # A Hessian costs this much for fetching each entry of its columns.
ROUND_PRICE = 3e7  # A round of the traced driver costs this much beside its gradients.
SPARSE_PRICE = 4  # A stored entry of a sparse matrix costs as much as this many of a dense one.

# Work on the host, in entries of a Gram matrix in one product. A microsecond has about 10,000.
COLUMN_WORK = 3  # Multiplying by a dense column and back takes this much for each entry.
SLOT_WORK = 60  # The vectors of an inner iteration take this much for each slot.
RENEWED_GRAM = 3  # A Gram matrix that must be renewed costs this many times the work of its products.
THREAD_WORK = 5e6  # A smaller piece of work does not repay waking another thread.
WORK_PER_CALL = 2e9  # A compiled call ends after this much, so that Ctrl-C is heard.

# Where the traced driver pays
LEAST_WORK = 2**16  # A matrix with fewer entries is solved before the longer compilation is repaid.
HESSIAN_SHARE = 100  # A Hessian may cost this much for each entry of the matrix and each lambda.
ONLY_HESSIAN = 10  # It may cost this many times more if it serves to the end.
SPARSE_GROWTH = 32  # The set's columns, made dense, may take this many times the room of a sparse matrix.
LEAST_SHARED_WORK = 2**23  # Lanes share a Gram matrix only if their number times the entries reaches this.
PASSES = 16  # That matrix saves each lambda about this many passes over the data, and costs one for each column.

# Chord iterations, by which the eager driver's program corrects its models against a small table
CHORD_ROWS = 4096  # With more rows, the fixed cost of a round no longer counts.
CHORD_ENTRIES = 600_000  # With more rows times slots, NumPy's products with many vectors are faster.
CHORD_GOAL = 1e-6  # They aim for no smaller residual, because their products are in float32.
CHORD_ITERATIONS = 6  # If this many do not suffice, a new Hessian will do better.
