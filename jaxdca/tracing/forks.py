"""Whether this process was forked from one that had started JAX. This module does not import JAX."""

import os
import sys

_forked_from_jax = False


def _after_fork() -> None:
    global _forked_from_jax
    bridge = sys.modules.get("jax._src.xla_bridge")  # No public call tells this without starting JAX.
    _forked_from_jax = "jax" in sys.modules and bool(getattr(bridge, "_backends", True))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def require_unforked() -> None:
    if _forked_from_jax:
        raise RuntimeError(
            "this process was forked from one that had used JAX, whose threads do not survive a fork, so it would "
            'hang. Start workers with multiprocessing.get_context("spawn"), or use joblib'
        )
