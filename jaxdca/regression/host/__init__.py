"""The host route: the loss on a table in NumPy, and a path followed through working sets.

1. A working set holds the non-zero columns and those about to enter. Its Gram matrix is extended, not rebuilt, and
   padded to a bucket size. A compiled program serves up to four buckets.
2. The core solves a window of lambdas on that matrix in one call, each start extrapolated along the path.
3. One pass over the data checks all columns for the whole window. Certified lambdas leave it.

For other losses than the squared one, the Gram matrix is the Hessian at a recent point, and step 2 is a proximal step
in that metric, damped if it fails the descent test. What that Hessian misses of the gradient is extrapolated from the
last three lambdas. The Cox loss has its full Hessian, with the terms between rows.

A large Gram matrix is kept in float32, because its products wait for memory. It only proposes steps, so any `tol` can
be reached; if progress stops, the path goes on in float64. It grows with the square of the support, so in the end the
core multiplies by the columns themselves. There is no largest support.

A nonconvex path is followed in order, with extra stops where the given lambdas are far apart.
"""
