"""SPDCAe for people who own their training loop."""

from .solver.transformation import spdcae

__all__ = ["spdcae"]
