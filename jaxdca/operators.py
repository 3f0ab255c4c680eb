"""Matrix-free operators. A loss takes dense, SciPy sparse and JAX sparse matrices as they are."""

from . import _stored

# Only `Linear` is public. The others are here because a stored loss names them.
from .problem.operators.matrices import Unshaped  # noqa: F401
from .problem.operators.matrix_free import Linear
from .problem.operators.operator import Dense  # noqa: F401
from .problem.operators.sparse import Sparse, Strips  # noqa: F401

__all__ = ["Linear"]

_stored.store_as_public(__name__)
