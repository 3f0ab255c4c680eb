"""The constants that steer the method of multipliers. None can make a certificate false.

`python -m bench.multipliers --parts heuristics` measures what each heuristic gains.
"""

# The rounds
GROWTH = 5.0  # With Newton steps, `rho` rises by this factor unless a round cuts the term's gap by as much.
SLOW_GROWTH = 2.0  # Without them this is the factor.
WARM_RHO = 10.0  # A warm start begins with at most this multiple of the first `rho`.
CONVEX_UNTIL = 1e-3  # From 0, a nonconvex solve leaves `h` out until it has this residual.
PATIENCE = 30  # A solve has stalled after this many rounds without progress.
FAR = 10.0  # It is then infeasible if no feasible point lies within this many times the size of x.
CYCLES = 60  # A round ends after this many runs of SPDCAe, and then `rho` falls.

# SPDCAe makes about half the work of a Newton step between two of them, but within these numbers of iterations.
SHORTEST_RUN = 3
LONGEST_RUN = 200
PLAIN_RUN = 20  # This is the length of a run if no Newton step can follow.

# Newton steps
LARGEST_SUPPORT = 2048  # A dense Hessian has at most this many variables.
LARGEST_BLOCK = 2**25  # Its columns of any matrix have at most this many entries.
BANDWIDTH = 4  # A Hessian of any size is factorised if it has no entries further than this from its diagonal.
FIRST_DAMPING = 1e-2  # This is in units of the curvature of `Scaling`.
CAUTION = 0.3  # An entry is also damped by this share of the mean violation, over its distance from a kink.
PASSES = 2  # The step is solved for at most this often, each time with the entries fixed that had crossed a kink.
MEMORY = 0.2  # The estimate of the multipliers keeps this share of its old value.
FLATNESS = 0.1  # A line search ends where the slope is within this share of the first.
