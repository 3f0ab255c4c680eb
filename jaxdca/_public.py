"""The names at the top of the package, which loads them on first use."""

# ruff: noqa: F401

from . import _stored, constraints, datasets, losses, metrics, operators, penalties, solvers
from .arguments.notices import ConvergenceWarning, SeparationWarning
from .problem.losses.sharded import shard_rows
from .regression.fit import fit_path
from .regression.inference.intervals import intervals
from .regression.inference.result import Intervals
from .regression.loading import load
from .regression.many.fit import cross_validate_many, fit_many
from .regression.many.results import ManyCrossValidations, ManyPaths
from .regression.results.baseline import Baseline
from .regression.results.path import Path
from .regression.runtime import warn_of_faulty_jax
from .regression.selection.result import CrossValidation
from .regression.selection.stability import StabilitySelection, stability_selection
from .regression.selection.validation import cross_validate
from .regression.table.categories import Encoding
from .regression.table.preparation.prepared import Prepared
from .regression.table.preparation.recipes import Recipe
from .regression.table.preparation.settings import Preparation
from .solver.lambda_max import lambda_max
from .solver.loop.result import History, Solution, Status
from .solver.solve import solve, solve_path

warn_of_faulty_jax()
_stored.store_as_public(__name__, "jaxdca")
