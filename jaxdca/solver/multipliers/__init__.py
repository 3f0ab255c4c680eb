"""The method of multipliers, with SPDCAe as its inner solver, for problems that no prox can take whole.

`problem/split.py` turns such a problem into `f + g - h` plus terms `q(K x)`. One round then goes as follows.

1. `lagrangian` replaces each `q` by its Moreau envelope at `K x + y / rho`, which is smooth.
2. `inner` minimises that by SPDCAe. Where `rho` makes it ill-conditioned, `newton` takes semismooth Newton steps on the
   support, with a matrix from `hessians`.
3. `rounds` sets the multipliers y to the envelopes' gradients, and raises the `rho` of each term that lags.
4. `certificate` measures x and y on the problem itself. Only that can end a solve with success.

`scaling` gives all of them their units, and `settings` holds the constants.

References:
    Rockafellar (1976), Augmented Lagrangians and applications of the proximal point algorithm in convex programming.
    Li, Sun and Toh (2018), A highly efficient semismooth Newton augmented Lagrangian method for solving lasso problems.
    Chan, Golub and Mulet (1999), A nonlinear primal-dual method for total variation-based image restoration.
"""
