"""The host route: the loss on a table in NumPy, under the eager driver of proximal Newton.

`models` evaluates the loss for several lambdas with one pass over the data, which `designs/` multiplies by.
`hessians/` holds the Hessian on the working set. As a Gram matrix it is extended and not rebuilt, and a large one is
kept in float32, because its products wait for memory. Such a matrix grows with the square of the support, so in the
end the inner solver multiplies by the columns themselves. There is no largest support.
"""
