"""The names under which pickle and joblib files know our classes.

A file names the module of each class in it. Classes are stored under their public module, so that source files can
move. Earlier releases stored some under their source file, and `OLD_MODULES` keeps those names alive.
"""

import functools
import importlib
import importlib.util
import sys
import types
from typing import Any

# These are stored under `jaxdca`, although they are not public.
INSIDE_RESULTS = "Baseline", "Encoding", "Prepared", "Recipe"

# Each module that a stored file may name: the module that has its classes now, and their names, as old=new where
# one has changed. Never drop a row.
OLD_MODULES = {
    "problem.constraints": (".constraints", "Box NonNegative Simplex"),
    "problem.custom": (".penalties", "Custom"),
    "problem.groups": (".penalties", "GroupLasso GroupMCP GroupSCAD"),
    "problem.losses": (".losses", "Huber KullbackLeibler Logistic Multinomial Poisson RowLoss Rowwise Squared"),
    "problem.losses.times": (".losses", "RiskSets"),
    "problem.matrices": (".operators", "Unshaped"),
    "problem.operators": (".operators", "Dense Linear"),
    "problem.penalties": (".penalties", "CappedL1 L1 L1Minus L1MinusL2 LogSum MCP SCAD TopK"),
    "problem.problem": (".problem.problem", "Point"),
    "problem.sparse": (".operators", "Sparse Strips"),
    "problem.variation": (".penalties", "TotalVariation TotalVariationMCP"),
    "regression.estimators": (".sklearn", "DCClassifier DCClassifierCV DCRegressor DCRegressorCV"),
    "regression.path": (".", "Path"),
    "regression.results.baseline": (".", "Baseline"),
    "regression.runtime": (".", "ConvergenceWarning SeparationWarning"),
    "regression.table.categories": (".", "Encoding"),
    "regression.validation": (".", "CrossValidation"),
    "solver.adca": (".solvers", "ADCA"),
    "solver.gauge": (".solver.certificate", "Gauge=Scales"),
    "solver.metrics": (".solver.metrics", "AdaGrad Curvature Identity MetricState SplitGradient"),
    "solver.momentum": (".solvers", "Contract Restart"),
    "solver.result": (".", "History Solution Status"),
    "solver.spdcae": (".solvers", "SPDCAe"),
    "solver.state": (".solver.state", "State"),
    "solver.steps": (".solvers", "Backtracking FixedStep"),
    "solver.transformation": (".solver.optimiser", "SPDCAeState=Progress"),
    "solver.variants": (".solvers", "FISTA PDCA PDCAe SFBEM SFISTA"),
}


def store_as_public(module: str, name: str | None = None) -> None:
    """Let our classes that `module` has imported be stored under its name, or under `name`."""
    for value in vars(sys.modules[module]).values():
        if isinstance(value, type) and value.__module__.startswith("jaxdca."):
            value.__module__ = name or module
    importlib.import_module("jaxdca._public")  # Its objects may hold those of any other public module.


def _find(module: str, home: str, names: str, wanted: str) -> Any:
    for old, _, new in (entry.partition("=") for entry in names.split()):
        if old == wanted:
            return getattr(importlib.import_module(home, "jaxdca"), new or old)
    raise AttributeError(f"module {module!r} has no attribute {wanted!r}")


def serve_old_modules() -> None:
    """Make each old name importable, whether or not a source file still has that place."""
    for old, (home, names) in OLD_MODULES.items():
        name = f"jaxdca.{old}"
        spec = importlib.util.find_spec(name)
        if spec is None:
            module = sys.modules.setdefault(name, types.ModuleType(name))
        elif spec.submodule_search_locations is not None:  # This is a folder, whose own file imports nothing.
            module = importlib.import_module(name)
        else:  # A file is imported only on demand, so it must go on holding its classes itself.
            continue
        vars(module)["__getattr__"] = functools.partial(_find, name, home, names)
