"""SPDCAe for people who own their training loop."""

from . import _stored
from .solver.optimiser import SPDCAeState, spdcae  # noqa: F401  (a stored state names its class)

__all__ = ["spdcae"]

_stored.store_as_public(__name__)
