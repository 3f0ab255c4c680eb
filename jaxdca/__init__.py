"""Sparse nonconvex estimation on JAX: fast, batched and differentiable."""

import importlib as _importlib
import sys as _sys
from typing import TYPE_CHECKING, Any

from . import _stored
from .tracing import forks as _forks  # noqa: F401  (it must see a fork that comes before our first use)

__version__ = "0.2.0"

__all__ = [
    "ConvergenceWarning",
    "CrossValidation",
    "History",
    "Intervals",
    "ManyCrossValidations",
    "ManyPaths",
    "Path",
    "Preparation",
    "SeparationWarning",
    "Solution",
    "StabilitySelection",
    "Status",
    "constraints",
    "cross_validate",
    "cross_validate_many",
    "datasets",
    "fit_many",
    "fit_path",
    "intervals",
    "lambda_max",
    "load",
    "losses",
    "metrics",
    "operators",
    "penalties",
    "shard_rows",
    "solve",
    "solve_path",
    "solvers",
    "stability_selection",
]

if TYPE_CHECKING:
    from . import constraints, datasets, losses, metrics, operators, penalties, solvers
    from .arguments.notices import ConvergenceWarning, SeparationWarning
    from .problem.losses.sharded import shard_rows
    from .regression.fit import fit_path
    from .regression.inference.intervals import intervals
    from .regression.inference.result import Intervals
    from .regression.loading import load
    from .regression.many.fit import cross_validate_many, fit_many
    from .regression.many.results import ManyCrossValidations, ManyPaths
    from .regression.results.path import Path
    from .regression.selection.result import CrossValidation
    from .regression.selection.stability import StabilitySelection, stability_selection
    from .regression.selection.validation import cross_validate
    from .regression.table.preparation.settings import Preparation
    from .solver.lambda_max import lambda_max
    from .solver.loop.result import History, Solution, Status
    from .solver.solve import solve, solve_path
else:

    def __getattr__(name: str) -> Any:
        """JAX takes seconds to import, and the command's help needs none of it."""
        if name not in __all__ and name not in _stored.INSIDE_RESULTS:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return globals().setdefault(name, getattr(_importlib.import_module("._public", __name__), name))

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})


_stored.serve_old_modules()
if "jax" in _sys.modules:
    _importlib.import_module("._public", __name__)
