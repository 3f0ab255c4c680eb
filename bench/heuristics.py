"""What each heuristic of the proximal Newton method gains: the same paths with it and without it.

Each is tried where it can act, on workloads of the race and on other shapes. One that gains under a tenth on all of
them, and lowers no objective, should be deleted.
"""

import argparse
import dataclasses
import os
import sys
import time
import warnings
from typing import Any, NamedTuple

import numpy as np

import jaxdca
from jaxdca import losses
from jaxdca.regression.host.covariance import Covariances
from jaxdca.regression.host.eager.restarts import Restarts
from jaxdca.regression.host.eager.working_set import WorkingSet
from jaxdca.solver.newton import cost, escape, predict, settings

from . import data
from .common import report, table
from .peers import our_penalty
from .traced import PENALTIES
from .workers import ROOT, Case, Worker, in_turns

NEVER = 10**8


class Heuristic(NamedTuple):
    """A way to switch one off, and the paths to try it on.

    Attributes:
        off: New values, keyed by the name of a setting or by an object and the name of its attribute.
        paths: Each is a workload and a penalty, then perhaps `traced` for `solve_path`, `fine` for a `tol` of 1e-10,
            `coarse` for every fourteenth lambda, or `last` for the smallest alone.
        compiled: Whether it changes the eager driver's program, which must then not be loaded from disk.
    """

    off: dict[Any, Any]
    paths: str
    compiled: bool = False


def _on_a_line(lams: np.ndarray, known: list[float], weights: Any = predict.gradient_weights) -> np.ndarray:
    return np.pad(weights(lams, known[-2:]), ((0, 0), (len(known) - 2, 0)))


HEURISTICS = {
    "windows of lambdas": Heuristic({"WINDOW": 1}, "wide/l1 CINA/l1 alike/l1 Prostate-GE/mcp"),
    "ending a window early": Heuristic({"WINDOW_REACH": 0}, "riboflavin/l1/coarse/fine CINA/l1/coarse/fine"),
    "screening": Heuristic({"SCREENING": 1}, "wide/mcp riboflavin/mcp alike/mcp"),
    "growing the set by steps": Heuristic({"LEAST_GROWTH": NEVER}, "wide/mcp wide/mcp/coarse"),
    "extrapolated warm starts": Heuristic(
        {(predict, "step_ratio"): lambda lam, *_: 0 * lam}, "wide/l1 riboflavin/l1 alike/l1"
    ),
    "a parabola for the gradient": Heuristic(
        {(predict, "gradient_weights"): _on_a_line}, "BASEHOCK/l1 counts/l1 w8a/l1 huber/l1 cox-tall/l1"
    ),
    "the forcing term": Heuristic({"FORCING": 1e-9}, "w8a/l1 cox-wide/l1/coarse huber/l1", compiled=True),
    "subspace steps": Heuristic({"TRIALS": NEVER}, "riboflavin/l1 CINA/l1 alike/l1", compiled=True),
    "iteration limits": Heuristic({"ROUGH_ITERATIONS": NEVER}, "cox-wide/l1 huber/mcp wide/mcp/traced"),
    "damping a first step": Heuristic({"FIRST_DAMPING": 0}, "huber/l1 huber/mcp"),
    "keeping a Hessian": Heuristic({(cost, "is_stale"): lambda *_, **__: True}, "counts/l1 cox-tall/l1 huber/l1"),
    "chord iterations": Heuristic({"CHORD_ENTRIES": 0}, "small/l1 Prostate-GE/l1 small/mcp"),
    "Gram matrices in float32": Heuristic({"FITS_IN_CACHE": NEVER}, "wide/l1 wide/l1/coarse"),
    "buckets": Heuristic({"SMALLEST_BUCKET": NEVER}, "wide/l1 BASEHOCK/l1"),
    "one Gram matrix of a tall table": Heuristic({(Covariances, "pay_off"): lambda *_: False}, "tall/l1"),
    "other cores": Heuristic({"THREAD_WORK": np.inf}, "wide/l1 tall/l1 wide/l1/coarse"),
    "going on from a rough fit": Heuristic({"ON_TRACK": 0}, "wide/mcp/fine alike/mcp/fine"),
    "going on after mild steps": Heuristic({"MILD": 0}, "counts/mcp huber/mcp CINA/mcp w8a/mcp cox-tall/mcp"),
    "l1-minus paths out of order": Heuristic(
        {(predict, "goes_in_order"): lambda loss, penalty: not penalty.convex}, "BASEHOCK/l1-l2 counts/l1-l2 CINA/l1-l2"
    ),
    "dropping known minima": Heuristic({"SAME_MINIMUM": 0}, "CINA/l1-l2 BASEHOCK/l1-l2"),
    "descents that fit the slots": Heuristic({(Restarts, "_that_fit"): lambda _, all_: all_}, "wide/capped-l1"),
    "a diagonal for each fit": Heuristic(
        {(WorkingSet, "allow_for_unlike_fits"): lambda _: None}, "BASEHOCK/capped-l1 BASEHOCK/l1-l2"
    ),
    "waypoints": Heuristic({"LONGEST_JUMP": 0}, "riboflavin/mcp/last wide/mcp/last riboflavin/mcp/coarse"),
    "exchanges": Heuristic({"MOST_EXCHANGES": 0}, "riboflavin/mcp alike/mcp"),
    "joint entry": Heuristic({(escape, "can_enter_jointly"): lambda *_: False}, "Prostate-GE/mcp/coarse BASEHOCK/mcp"),
    "short subspace steps": Heuristic(
        {"SUBSPACE_ITERATIONS": NEVER},
        "riboflavin/mcp/traced riboflavin/mcp/fine/traced wide/l1/traced alike/l1/traced",
    ),
    "longer limits for hard problems": Heuristic(
        {"LATE_SHARE": 0}, "riboflavin/mcp/fine/traced riboflavin/l1/coarse/fine/traced alike/l1/traced"
    ),
}


def _with_grid(X: np.ndarray, y: np.ndarray, loss: str) -> data.Workload:
    X = data.standardised(X)
    pull = np.clip(y - np.median(y), -1.345, 1.345) if loss == "huber" else y - y.mean()
    return data.Workload(X, y, loss, np.max(abs(X.T @ pull)) / len(y) * np.geomspace(1, 0.01, 100))


def workload(name: str) -> data.Workload:
    """Return a workload of the race, or one of the other shapes."""
    rng = np.random.default_rng(1)
    if name == "alike":  # Every two columns correlate 0.9.
        X = 3 * rng.standard_normal((300, 1)) + rng.standard_normal((300, 1500))
        return _with_grid(X, X[:, :30] @ np.resize([1.0, -1.0], 30) + rng.standard_normal(300), "squared")
    if name == "huber":
        X, y = data.correlated(500, 1000, seed=1)
        return _with_grid(X, y + rng.standard_t(1.5, 500), "huber")
    return data.workload(name)


def case(path: str, without: str | None) -> Case:
    """The heuristic stays off for the rest of this process."""
    if without is not None:
        for key, value in HEURISTICS[without].off.items():
            owner, name = (settings, key) if isinstance(key, str) else key
            getattr(owner, name)  # A setting that has been renamed must not pass for one that gains nothing.
            setattr(owner, name, value)
        if HEURISTICS[without].compiled:
            os.environ["JAXDCA_CACHE"] = "off"
    name, penalty, *how = path.split("/")
    work = workload(name)
    if "coarse" in how:
        work = dataclasses.replace(work, lams=work.lams[::14])
    if "last" in how:
        work = dataclasses.replace(work, lams=work.lams[-1:])
    tol = 1e-10 if "fine" in how else 1e-6
    warnings.simplefilter("ignore")

    def call() -> Any:
        if "traced" not in how:
            options = {"loss": work.loss, "penalty": our_penalty(penalty), "lams": work.lams, "standardize": False}
            return jaxdca.fit_path(work.X, work.y, tol=tol, **options)
        loss = (
            losses.Squared(work.X, work.y - work.y.mean())
            if work.loss == "squared"
            else losses.Logistic(work.X, work.y)
        )
        return jaxdca.solve_path(loss, PENALTIES[penalty](), work.lams, tol=tol, batch_size=10)

    def describe(found: Any) -> dict[str, float]:
        return {"objective": float(np.mean(found.objective)), "failures": int(np.sum(~found.converged))}

    began = time.perf_counter()
    describe(call())
    return call, describe, time.perf_counter() - began


def _cell(path: str, on: dict[str, float], off: dict[str, float]) -> str:
    cell = f"{path} {off['seconds'] / on['seconds']:.2f}"
    rise = (off["objective"] - on["objective"]) / abs(on["objective"])
    if abs(rise) >= 1e-4:
        cell += f" ({rise:+.2%})"
    if on["failures"] or off["failures"]:
        cell += f" ({on['failures']} unconverged with it, {off['failures']} without)"
    return cell


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(HEURISTICS), default=list(HEURISTICS), metavar="NAME")
    rows = []
    on = Worker(ROOT)
    with on.process:
        for name in parser.parse_args().only:
            off = Worker(ROOT)
            cells = []
            with off.process:
                for path in HEURISTICS[name].paths.split():
                    runs = (on, "bench.heuristics:case", path, None), (off, "bench.heuristics:case", path, name)
                    cells.append(_cell(path, *in_turns(*runs, seconds=3)))
            rows.append([name, ", ".join(cells)])
            print(*rows[-1], sep=": ", file=sys.stderr, flush=True)
    report("heuristics", table(["heuristic", "time without it over time with it (change in the mean objective)"], rows))


if __name__ == "__main__":
    main()
