"""A proximal Newton method on working sets, with Levenberg-Marquardt damping and SPDCAe as its inner solver.

One outer iteration is called a round. Each of its steps has a module here:

1. `predict` extrapolates the solutions at earlier lambdas to a warm start.
2. `select` screens the variables, and chooses the working set.
3. `model` is the damped quadratic model of the loss on that set. `cost` says when its Hessian is worth renewing.
4. `inner` minimises the model plus the penalty, with the help of Newton steps on the support from `subspace`.
   `forcing` says how accurately.
5. `accept` keeps the step if the objective has fallen, and sets the damping of the next one.
6. `solver/certificate.py` measures the residual over all variables. Only that can end a search with success.
7. `escape` proposes jumps to lower critical points, if the penalty is not convex.

`settings` holds every constant that steers them. The rules are functions of NumPy or JAX arrays, which two drivers
call. The one in `traced/` runs inside a compiled program. The one in `regression/host/eager/` runs in Python and
compiles only step 4. It is faster for a single path on a CPU, because it can extend a Hessian by a few columns and
keep sparse columns sparse.

References:
    Lee, Sun and Saunders (2014), Proximal Newton-type methods for minimizing composite functions.
    Tibshirani and others (2012), Strong rules for discarding predictors in lasso-type problems.
    Dembo, Eisenstat and Steihaug (1982), Inexact Newton methods.
"""
