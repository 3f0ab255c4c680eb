"""The eager driver of the proximal Newton method of `solver/newton/`. Only its inner solve is compiled.

`driver` makes one round for a window of lambdas. `path` slides that window along a path, and `restarts` fills it with
lambdas that have starts of their own. `step` and `program` minimise the models, and `check` measures the result.
"""
