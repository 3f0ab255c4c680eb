"""Both experiments of You and Niu's paper, beside the published counts."""

import argparse
import functools
import sys
import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

import jaxdca
from jaxdca import constraints, datasets, losses, penalties, solvers
from jaxdca.solver.loop.driver import Driver
from jaxdca.solver.task import Task

from . import data
from .common import RESULTS, report, table
from .counting import count_products

LIMIT, PENALTY, DEFAULTS = 10_000, penalties.L1MinusL2(1e-3), "jaxdca defaults"
UNPUBLISHED = {
    "GIST": solvers.GIST(),
    "boosted DCA": solvers.BoostedDCA(),
    "inertial DCA": solvers.InertialDCA(),
    DEFAULTS: None,
}
POISSON_LIMIT = 3000  # above every published count; two of its methods seldom finish at any limit
TOLERANCES = {"logistic": (1e-2, 1e-4, 1e-6, 1e-8), "poisson": (1e-1, 1e-2, 1e-3, 1e-4, 1e-5)}
PUBLISHED: dict[str, dict[str, tuple[int, ...]]] = {  # a short row went over the limit after its last count
    "w8a": {
        "SPDCAe1": (18, 32, 41, 50),
        "PDCAe1": (36, 57, 70, 89),
        "pDCAe": (148, 587, 1113, 1571),
        "ADCA": (153, 356, 486, 739),
    },
    "CINA.test": {
        "SPDCAe1": (186, 684, 1059, 1524),
        "PDCAe1": (743, 1992, 3799, 5964),
        "pDCAe": (5781,),
        "ADCA": (1082, 1656, 2467, 3152),
    },
    "poisson": {
        "SPDCAe1": (28, 38, 42, 54, 55),
        "PDCAe1": (78, 101, 104, 110, 112),
        "SPDCAe0": (79, 298, 456, 953, 2508),
        "PDCAe0": (2910,),
    },
}


@dataclass(frozen=True)
class Instance:
    experiment: str
    loss: Any
    x0: np.ndarray
    optimum: float
    signal: np.ndarray | None = None

    def arguments(self, method: str) -> dict[str, Any]:
        solver = UNPUBLISHED[method] if method in UNPUBLISHED else solvers.paper(method, self.experiment)
        constraint = constraints.NonNegative() if self.experiment == "poisson" else None
        return {"loss": self.loss, "penalty": PENALTY, "x0": self.x0, "constraint": constraint, "solver": solver}


def instances(problem: str, runs: int) -> Iterator[Instance]:
    """Uniform random starts for the logistic problems, and random instances of the Poisson problem."""
    if problem != "poisson":
        loss = losses.Logistic(*data.load(problem))
        for seed in range(runs):
            yield Instance(
                "logistic", loss, np.random.default_rng(seed).random(loss.A.in_shape), data.PAPER_OPTIMA[problem]
            )
        return
    for seed in range(runs):
        A, b, signal = datasets.poisson_sensing(seed)
        loss = losses.KullbackLeibler(A, b)
        best = jaxdca.solve(loss, PENALTY, np.ones(len(signal)), constraint=constraints.NonNegative())
        assert best.converged
        yield Instance("poisson", loss, np.ones(len(signal)), float(best.objective), signal)


def errors(instance: Instance, method: str, limit: int = LIMIT) -> tuple[np.ndarray, np.ndarray]:
    """The relative error after each iteration, until the last tolerance, and the seconds up to it.

    A compiled loop cannot be timed from inside, so a run's time is shared evenly among its trials.
    """
    task = Task.of(**instance.arguments(method), tol=0.0, max_iter=limit, history=True)
    goal = instance.optimum * (1 + TOLERANCES[instance.experiment][-1])
    jax.block_until_ready(_run_to(task, np.inf))  # compiles
    began = time.perf_counter()
    run = jax.device_get(_run_to(task, goal))
    seconds, k = time.perf_counter() - began, int(run.state.k)
    return run.history.objective[:k] / instance.optimum - 1, seconds * run.history.n_trials[:k] / run.state.n_trials


@jax.jit
def _run_to(task: Task, goal: float) -> Any:
    """The library's loop under the paper's stopping rule, which needs the optimum."""
    problem, x0 = task.problem()
    driver, run = Driver.start(problem, task.solver, x0, task.tol, task.max_iter, task.history)
    return jax.lax.while_loop(
        lambda r: (r.status < 0) & (r.state.objective > goal), lambda r: driver.iterate(r, True), run
    )


def count(error: np.ndarray, tol: float) -> float:
    """The first iteration within `tol`, or infinity."""
    return float(np.argmax(error <= tol) + 1) if np.any(error <= tol) else np.inf


def products(instance: Instance, method: str, iterations: float) -> tuple[int, np.ndarray]:
    """All passes over the matrix in a solve of so many iterations, set-up included; and its solution."""
    solution, counts = count_products(**instance.arguments(method), tol=0.0, max_iter=int(iterations))
    return counts.total() + 2 * (method == DEFAULTS), np.asarray(solution.x)


def _cell(curves: list[tuple[np.ndarray, np.ndarray]], tol: float, published: Any) -> str:
    counts = np.array([count(error, tol) for error, _ in curves])
    if (missed := np.isinf(counts)).all():
        return f"max{published}"
    seconds = np.mean([times[int(min(k, len(times))) - 1] for (_, times), k in zip(curves, counts, strict=True)])
    mean = np.minimum(counts, [len(error) for error, _ in curves]).mean()
    return f"{'over ' * bool(missed.any())}{mean:.0f}{published}, {seconds:.2f} s"


def main() -> None:
    from matplotlib.figure import Figure

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=10)
    runs = parser.parse_args().runs
    jax.config.update("jax_enable_x64", True)
    figure = Figure(figsize=(11, 7.5), layout="constrained")
    axes, text, passes = figure.subplots(2, 2).ravel(), "", []
    for ax, (problem, published) in zip(axes, PUBLISHED.items(), strict=False):
        try:
            cases = list(instances(problem, runs))
        except data.MissingData as reason:
            print(f"skipping {problem}: {reason}", file=sys.stderr)
            continue
        tolerances, rows, spent = TOLERANCES[cases[0].experiment], [], {}
        methods = [*published, *UNPUBLISHED]
        limit = POISSON_LIMIT if problem == "poisson" else LIMIT
        # The methods take turns, so that a slow spell of the machine does not fall on one of them.
        turns = [[errors(case, method, limit) for method in methods] for case in cases]
        for method, *curves in zip(methods, *turns, strict=True):
            theirs = [f" ({k})" for k in published.get(method, ())] + [" (max)" * (method in published)] * 5
            rows.append([method, *map(functools.partial(_cell, curves), tolerances, theirs)])
            ax.loglog(curves[0][1], np.maximum(curves[0][0], tolerances[-1] / 2), label=method)
            if method in ("SPDCAe1", DEFAULTS):
                spent[method] = [
                    products(case, method, len(error)) for case, (error, _) in zip(cases, curves, strict=True)
                ]
        passes.append([problem, *(f"{np.mean([n for n, _ in found]):.0f}" for found in spent.values())])
        text += f"### {problem}\n\n" + table(["method", *(f"{tol:.0e}" for tol in tolerances)], rows) + "\n"
        ax.set(title=problem, xlabel="seconds", ylabel="relative error", ylim=(tolerances[-1], None))
        ax.legend(fontsize="small")

    found = [(x, case.signal) for (_, x), case in zip(spent["SPDCAe1"], cases, strict=True)]
    error = np.mean([np.linalg.norm(x - signal) / np.linalg.norm(signal) for x, signal in found])
    x, signal = found[0]
    axes[3].vlines(np.arange(len(x)), 0, x, color="C0", label="recovered by SPDCAe1")
    axes[3].plot(np.flatnonzero(signal), signal[signal > 0], "o", color="C3", fillstyle="none", label="true")
    axes[3].set(title="poisson: the signal", xlabel="entry", ylim=(0, 1.25e5))
    axes[3].legend(ncols=2)
    text += f"The signal's mean relative error is {error:.1%}.\n\n### Passes over the matrix\n\n"
    report("paper", text + table(["problem", "SPDCAe1", DEFAULTS], passes))
    figure.savefig(RESULTS / "paper.png", dpi=100)


if __name__ == "__main__":
    main()
