"""Matrix-free operators. A loss takes dense, SciPy sparse and JAX sparse matrices as they are."""

from .problem.operators import Linear

__all__ = ["Linear"]
