"""The race of batches: many problems on one matrix, against peers that loop over them on both cores."""

import argparse
import resource
import statistics
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

import jaxdca
from jaxdca import losses, penalties

from . import data
from .batch_data import CODES, PATHS, voxels
from .common import median_time, report, table
from .loops import CAP, Jobs, race
from .workers import ROOT, Case, Worker, certified

DTYPES = {1e-4: np.float32, 1e-6: np.float64}
PENALTIES = {"l1": penalties.L1, "mcp": penalties.MCP, "scad": penalties.SCAD, "l1-l2": penalties.L1MinusL2}
Rows = Iterator[list[str]]  # first the header


def _options(jobs: Jobs, penalty: str, tol: float) -> dict[str, Any]:
    grid = {"n_lams": jobs.grids.shape[1], "lam_ratio": jobs.grids[0, -1] / jobs.grids[0, 0]}
    return {"penalty": penalty, "tol": tol, "fit_intercept": False, "standardize": False, **grid}


def vmap_case(name: str, penalty: str, tol: float) -> Case:
    """The default call, as a user would write it."""
    jobs = (PATHS | CODES)[name]()

    def one(X: jax.Array, y: jax.Array, lams: jax.Array) -> jaxdca.Solution:
        if len(lams) == 1:
            return jaxdca.solve(losses.Squared(X, y), PENALTIES[penalty](lams[0]), tol=tol)
        return jaxdca.solve_path(losses.Squared(X, y), PENALTIES[penalty](), lams, tol=tol)

    def describe(found: jaxdca.Solution) -> dict[str, float]:
        violation = jobs.violation((x, 0) for x in np.asarray(found.x)) if penalty == "l1" else found.residual.max()
        return {"violation": float(violation), "objective": float(np.mean(np.asarray(found.objective)))}

    arguments, began = jax.device_put([part.astype(DTYPES[tol]) for part in jobs[:3]]), time.perf_counter()
    program = jax.jit(jax.vmap(one, (None, 0, 0))).lower(*arguments).compile()
    return lambda: program(*arguments), describe, time.perf_counter() - began


def table_case(name: str, penalty: str, tol: float) -> Case:
    jobs = PATHS[name]()
    Y, options = np.ascontiguousarray(jobs.Y.T), _options(jobs, penalty, tol)

    def describe(paths: Any) -> dict[str, float]:
        own = np.max([path.residual for path in paths])
        violation = jobs.violation((path.coef, 0) for path in paths) if penalty == "l1" else own
        return {"violation": float(violation), "objective": float(np.mean([path.objective for path in paths]))}

    began = time.perf_counter()
    jaxdca.fit_many(jobs.X, Y, **options)
    return lambda: jaxdca.fit_many(jobs.X, Y, **options), describe, time.perf_counter() - began


def scale_case(targets: int) -> Case:
    """The peak is that of the process, so the targets are made a thousand at a time."""
    some, rng = voxels(), np.random.default_rng(0)
    Y, options = np.empty((len(some.X), targets)), _options(some, "l1", 1e-6)
    for first in range(0, targets, 1000):
        Y[:, first : first + 1000] = some.Y.T + 0.1 * rng.standard_normal(some.Y.T.shape)
    jaxdca.fit_many(some.X, Y[:, :1000], **options)

    def describe(paths: Any) -> dict[str, float]:
        arrays = [value for stack in paths._stacks for value in [*vars(stack).values(), *vars(stack.coef).values()]]
        held = Y.nbytes + sum(array.nbytes for array in arrays if isinstance(array, np.ndarray))
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
        return {"held": held / 1e9, "peak": peak / 1e9, "converged": float(paths.converged.mean())}

    return lambda: jaxdca.fit_many(some.X, Y, **options), describe, 0.0


def _ours(tol: float, *runs: tuple[Any, ...]) -> list[dict[str, float]]:
    """Each run is a worker, a case, a workload and a penalty."""
    return certified(tol, *[(*run, tol) for run in runs])


def _shown(seconds: float | None) -> str:
    if seconds is None:
        return "missing"
    if seconds == np.inf:
        return "not reached"
    return f"over {CAP:.0f}" if seconds == CAP else f"{seconds:.3g}"


def _lead(ours: float, theirs: float) -> str:
    return f"over {theirs / ours:.1f}x" if theirs == CAP else f"{theirs / ours:.1f}x"


def paths(ours: Worker) -> Rows:
    peers = "scikit-learn", "glmnet", "adelie"
    yield ["workload", "tol", "`fit_many`", "`vmap`", *peers, "lead of `fit_many`", "lead of `vmap`", "first calls"]
    for name, make in PATHS.items():
        for tol in DTYPES:
            found = [_ours(tol, (ours, case, name, "l1"))[0] for case in (table_case, vmap_case)]
            theirs = [race(peer, make(), tol) for peer in peers]
            leads = [_lead(each["seconds"], min(filter(None, theirs))) for each in found]
            first = ", ".join(f"{each['compilation']:.0f}" for each in found)
            yield [
                name,
                f"{tol:.0e}",
                *(_shown(each["seconds"]) for each in found),
                *map(_shown, theirs),
                *leads,
                first,
            ]


def nonconvex(ours: Worker) -> Rows:
    yield ["workload", "penalty", "call", "seconds", "over the lasso's", "mean objective over `fit_path`'s"]
    for name, make in PATHS.items():
        jobs = make()
        for penalty in "mcp", "scad":
            one_by_one = np.mean(
                [jaxdca.fit_path(jobs.X, y, **_options(jobs, penalty, 1e-4)).objective for y in jobs.Y]
            )
            for call, case in ("`fit_many`", table_case), ("`vmap`", vmap_case):
                own, lasso = _ours(1e-4, (ours, case, name, penalty), (ours, case, name, "l1"))
                ratios = f"{own['seconds'] / lasso['seconds']:.1f}", f"{own['objective'] / one_by_one:.4f}"
                yield [name, penalty, call, _shown(own["seconds"]), *ratios]


def coding(ours: Worker) -> Rows:
    yield ["workload", "lasso", "l1-l2", "SPAMS", "scikit-learn"]
    for name, make in CODES.items():
        own = [_ours(1e-6, (ours, vmap_case, name, penalty))[0]["seconds"] for penalty in ("l1", "l1-l2")]
        theirs = [race(peer, make(), 1e-6) for peer in ("SPAMS", "scikit-learn")]
        yield [name, *map(_shown, own + theirs)]


def resamples(ours: Worker) -> Rows:
    yield ["workload", "loss", "ten folds", "glmnet", "our lead", "100 half-samples", "glmnet", "our lead"]
    leads = []
    for name in data.WORKLOADS:
        work = data.workload(name)
        both = _folds(work), _halves(work)
        pairs = [(median_time(call, 3), race("glmnet", jobs, 1e-4) or np.nan) for call, jobs in both]
        leads.append([theirs / own for own, theirs in pairs])
        yield [name, work.loss, *(cell for a, b in pairs for cell in (_shown(a), _shown(b), _lead(a, b)))]
    yield [
        "geometric mean",
        "",
        *(cell for each in zip(*leads, strict=True) for cell in ("", "", f"{statistics.geometric_mean(each):.1f}x")),
    ]


def _lasso_on(work: data.Workload) -> dict[str, Any]:
    return {"loss": work.loss, "penalty": "l1", "lams": work.lams, "standardize": False, "tol": 1e-4}


def _resampled(work: data.Workload, kept: np.ndarray, most_columns: int | None) -> Jobs:
    return Jobs(
        work.X, np.tile(work.y, (len(kept), 1)), np.tile(work.lams, (len(kept), 1)), kept, work.loss, most_columns
    )


def _folds(work: data.Workload) -> tuple[Callable[[], Any], Jobs]:
    """Both sides also fit all rows. Only ours scores the folds."""
    folds = np.random.default_rng(0).permutation(len(work.y)) % 10
    jobs = _resampled(work, folds != np.arange(11)[:, None], None)
    return lambda: jaxdca.cross_validate(work.X, work.y, cv=folds, **_lasso_on(work)), jobs


def _halves(work: data.Workload) -> tuple[Callable[[], Any], Jobs]:
    """Both sides end a path once too many columns have entered. Each draws halves of its own."""
    most = int(np.sqrt(work.X.shape[1] / 2))
    kept = np.random.default_rng(0).permuted(np.tile(np.arange(len(work.y)) % 2 == 0, (100, 1)), axis=1)
    return lambda: jaxdca.stability_selection(work.X, work.y, per_sample=most, **_lasso_on(work)), _resampled(
        work, kept, most
    )


def scale(ours: Worker) -> Rows:
    yield ["voxel targets", "seconds", "data and result, GB", "peak GB", "converged"]
    for targets in 10_000, 100_000:
        with (worker := Worker(ROOT)).process:
            found = worker.run("bench.batches:scale_case", targets)
        yield [
            f"{targets:,}",
            *(f"{found[key]:.3g}" for key in ("seconds", "held", "peak")),
            f"{found['converged']:.0%}",
        ]


def main() -> None:
    # A child inherits the peak memory of this process, so `scale` comes before anything has raised that.
    parts = {part.__name__: part for part in (scale, paths, nonconvex, coding, resamples)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=list(parts), default=list(parts))
    names, tables = parser.parse_args().parts, []
    warnings.simplefilter("ignore")
    ours = Worker(ROOT)
    with ours.process:
        for name in names:
            rows = []
            for row in parts[name](ours):
                rows.append(row)
                print(*row, sep=" | ", file=sys.stderr, flush=True)
            tables.append(table(rows[0], rows[1:]))
    report("batches", "\n".join(tables))


if __name__ == "__main__":
    main()
