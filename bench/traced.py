"""Working sets inside `jit`, against the host route and against the whole matrix."""

import argparse
import os
import statistics
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
import scipy.sparse

import jaxdca
from jaxdca import losses, penalties, solvers

from . import data
from .common import report, table
from .referee import judge
from .workers import ROOT, Case, Worker, certified

TOL = 1e-6
PENALTIES = {"l1": penalties.L1, "mcp": penalties.MCP}
Row = tuple[str, float, str, float]  # what we measure and its figure; what it is set against and its figure


def _compiled(function: Callable[..., Any], *arguments: Any, describe: Callable[[Any], dict[str, float]]) -> Case:
    arguments, began = jax.device_put(arguments), time.perf_counter()
    program = jax.jit(function).lower(*arguments).compile()
    return lambda: program(*arguments), describe, time.perf_counter() - began


def _verdict(work: data.Workload, penalty: str, coef: Any, intercept: Any) -> dict[str, float]:
    violation, objective = judge(work, penalty, np.asarray(coef), np.asarray(intercept))
    return {"violation": violation.max(), "objective": objective.mean()}


def path_case(name: str, penalty: str, batch_size: int | None) -> Case:
    """The race's problem: the intercept is a free column, and the tolerance a share of lambda_max."""
    work = data.workload(name)
    ones, squared = np.ones((len(work.y), 1)), work.loss == "squared"
    A = scipy.sparse.hstack([work.X, ones]) if scipy.sparse.issparse(work.X) else np.hstack([work.X, ones])
    tol = TOL * work.lams[0] / np.max(abs(A.T @ (work.y - 0.5 * (not squared)) / len(ones)))
    return _compiled(
        lambda loss, penalty, lams: jaxdca.solve_path(loss, penalty, lams, batch_size=batch_size, tol=tol).x,
        (losses.Squared if squared else losses.Logistic)(A, work.y),
        PENALTIES[penalty](factor=np.append(np.ones(work.X.shape[1]), 0)),
        work.lams,
        describe=lambda x: _verdict(work, penalty, x[:, :-1], x[:, -1]),
    )


def fit_case(name: str, penalty: str, route: str) -> Case:
    work = data.workload(name)
    warnings.simplefilter("ignore", jaxdca.SeparationWarning)

    def call() -> Any:
        options = {"loss": work.loss, "penalty": penalty, "lams": work.lams, "standardize": False, "route": route}
        return jaxdca.fit_path(work.X, work.y, **options)

    jax.clear_caches()
    began = time.perf_counter()
    call()
    return call, lambda path: _verdict(work, penalty, path.coef, path.intercept), time.perf_counter() - began


def solve_case(name: str, share: float, l1_ratio: float, gradient: bool, whole: bool) -> Case:
    """One lambda, a `share` of lambda_max; with the gradient of a function of x in it."""
    work = data.workload(name)
    loss = losses.Squared(work.X, work.y - work.y.mean()) if work.loss == "squared" else losses.Logistic(work.X, work.y)
    solver = solvers.SPDCAe() if whole else None

    def value(lam: Any, loss: Any) -> Any:
        solution = jaxdca.solve(loss, penalties.L1(lam, l1_ratio=l1_ratio), solver=solver, tol=TOL)
        return (solution.x**2).sum(), solution

    def describe(result: Any) -> dict[str, float]:
        solution = result[0][1] if gradient else result[1]
        return {"violation": float(solution.residual), "density": float(np.mean(np.asarray(solution.x) != 0))}

    function = jax.value_and_grad(value, has_aux=True) if gradient else value
    return _compiled(function, share * work.lams[0] / l1_ratio, loss, describe=describe)


def _with_mean(rows: Iterator[Row]) -> Iterator[Row]:
    seen = []
    for row in rows:
        seen.append(row)
        yield row
    yield (
        "geometric mean",
        statistics.geometric_mean(r[1] for r in seen),
        "",
        statistics.geometric_mean(r[3] for r in seen),
    )


def paths(ours: Worker, other: Worker) -> Iterator[Row]:
    """The lasso has the default call. MCP follows the path in batches, as its minima need."""

    def rows(penalty: str, batch_size: int | None) -> Iterator[Row]:
        for name in data.WORKLOADS:
            a, b = certified(
                TOL, (ours, path_case, name, penalty, batch_size), (other, fit_case, name, penalty, "host")
            )
            yield f"`solve_path`, {name}, {penalty}", a["seconds"], "`fit_path`", b["seconds"]

    yield from _with_mean(rows("l1", None))
    yield from _with_mean(rows("mcp", 10))


def single(ours: Worker, other: Worker) -> Iterator[Row]:
    for gradient in False, True:
        problem = solve_case, "wide", 0.1, 1.0, gradient
        a, b = certified(TOL, (ours, *problem, False), (other, *problem, True))
        what = "`solve` and its gradient" if gradient else "`solve`"
        yield f"{what}, wide", a["seconds"], "whole matrix", b["seconds"]
        yield "compiling it", a["compilation"], "whole matrix", b["compilation"]


def dense(ours: Worker, other: Worker) -> Iterator[Row]:
    """Elastic nets that are nearly ridges, where working sets can only lose."""
    for name in data.WORKLOADS:
        problem = solve_case, name, 1e-3, 0.01, False
        a, b = certified(TOL, (ours, *problem, False), (other, *problem, True))
        yield f"`solve`, {name}, {a['density']:.0%} non-zero", a["seconds"], "whole matrix", b["seconds"]


def routes(ours: Worker, other: Worker) -> Iterator[Row]:
    for name in data.WORKLOADS:
        a, b = certified(TOL, (ours, fit_case, name, "mcp", "device"), (other, fit_case, name, "mcp", "host"))
        yield f"device route, {name}, mcp", a["seconds"], "host route", b["seconds"]
        yield "its first call", a["compilation"], "a later one", a["seconds"]
        yield "its mean objective", a["objective"], "host route", b["objective"]


def main() -> None:
    parts = {part.__name__: part for part in (paths, single, dense, routes)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=list(parts), default=list(parts))
    names, rows = parser.parse_args().parts, []
    for source, *_ in data.WORKLOADS.values():
        if isinstance(source, str):
            data.locate(source)
    os.environ["JAXDCA_CACHE"] = "off"  # so that a first call compiles
    pair = Worker(ROOT), Worker(ROOT)  # A first call clears the caches, so each side has its own process.
    with pair[0].process, pair[1].process:
        for name in names:
            for what, ours, other, theirs in parts[name](*pair):
                rows.append([what, f"{ours:.3g}", other, f"{theirs:.3g}", f"{ours / theirs:.3f}"])
                print(*rows[-1], file=sys.stderr, flush=True)
    report("traced", table(["jaxdca", "seconds", "against", "seconds", "ratio"], rows))


if __name__ == "__main__":
    main()
