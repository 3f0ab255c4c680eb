"""The method of multipliers against CVXPY and scikit-learn, what it recovers, and what each of its heuristics gains."""

import argparse
import functools
import sys
import time
import warnings
from unittest import mock

import jax
import numpy as np
from sklearn.linear_model import QuantileRegressor
from sklearn.preprocessing import scale

import jaxdca
from jaxdca import constraints, penalties
from jaxdca.solver.multipliers import settings
from jaxdca.tracing.process import double_precision

from . import programs
from .common import median_time, report, table
from .recovery import cosines

PROGRAMS = {
    "basis pursuit, 200 x 1000, 30 spikes": programs.basis_pursuit,
    "the same with 70 spikes, too many to recover": functools.partial(programs.basis_pursuit, 70),
    "portfolio of 500 assets": programs.portfolio,
    "quantile lasso, 2000 x 500": programs.quantile_lasso,
    "linear trend filter, 500 points": programs.trend_filter,
}
# Each heuristic has the settings that switch it off, and a problem that it serves.
HEURISTICS = {
    "Newton steps": ({"LARGEST_SUPPORT": 1}, functools.partial(programs.basis_pursuit, 70)),
    "a banded factorisation": ({"BANDWIDTH": 0}, programs.trend_filter),
    "lagging estimates of the multipliers": ({"MEMORY": 0.0}, programs.trend_filter),
    "a second pass": ({"PASSES": 1}, functools.partial(programs.basis_pursuit, 70)),
    "caution near a kink": ({"CAUTION": 0.0}, functools.partial(programs.basis_pursuit, 70)),
}


def knots(x: np.ndarray) -> set[int]:
    bends = abs(np.diff(x, 2))
    return set(np.flatnonzero(bends > 1e-4 * bends.max()).tolist())


def race() -> str:
    """CVXPY's time is that of Clarabel alone. Its objective is taken from a second, finer solve."""
    rows = []
    for name, make in PROGRAMS.items():
        program = make()
        seconds: list[float] = []
        while len(seconds) < 5 and sum(seconds) < 2:
            program.theirs.solve("CLARABEL", warm_start=False)
            seconds.append(program.theirs.solver_stats.solve_time)
        if seconds[0] < 2:
            program.theirs.solve("CLARABEL", warm_start=False, tol_gap_abs=1e-11, tol_gap_rel=1e-11)
        row = [name, f"{np.median(seconds):.3g}"]
        for dtype in np.float64, np.float32:
            solve = program.ours(dtype)
            first = median_time(solve, 1, warm=False)
            later = median_time(solve, warm=False)
            found = solve()
            error = f"{abs(found.objective / program.theirs.value - 1):.0e}" if found.converged else found.message
            row += [f"{later:.3g} ({np.median(seconds) / later:.2g}x)", error]
            if dtype == np.float64:
                row.append(f"{first:.1f}")
                if make is programs.trend_filter:
                    ours, theirs = knots(np.asarray(found.x)), knots(program.x.value)
                    row[0] += f": {len(ours & theirs)} of CVXPY's {len(theirs)} knots, {len(ours - theirs)} others"
        print(*row, file=sys.stderr, flush=True)
        rows.append(row)
    header = [
        "problem",
        "Clarabel, s",
        "float64, s",
        "objective differs by",
        "first call, s",
        "float32, s",
        "differs by",
    ]
    return table(header, rows)


def path() -> str:
    """A median regression on 1000 rows and 200 columns, at 20 lambdas down to a hundredth of the first."""
    X, y = programs.regression(1000, 200)
    X = scale(X)
    fit = functools.partial(jaxdca.fit_path, X, y, loss="quantile", penalty="l1", n_lams=20)
    first = median_time(fit, 1, warm=False)
    later = median_time(fit, 3, warm=False)
    found = fit()
    began = time.perf_counter()
    models = [QuantileRegressor(alpha=lam).fit(X, y) for lam in found.lams]
    theirs = time.perf_counter() - began
    objectives = [np.mean(abs(y - model.predict(X))) / 2 + model.alpha * abs(model.coef_).sum() for model in models]
    error = np.max(abs(found.objective / objectives - 1))
    row = [f"{theirs:.3g}", f"{later:.3g} ({theirs / later:.2g}x)", f"{error:.0e}", f"{first:.1f}"]
    return table(["`QuantileRegressor`, s", "`fit_path`, s", "objective differs by", "first call, s"], [row])


def recovery(trials: int = 10) -> str:
    """Count the signals that are found to within 1% under `A x = b`, among 1500 coherent cosines on 100 rows."""
    sparsities = 20, 24, 28

    def recovers(penalty: penalties.L1Minus, seed: int, k: int) -> bool:
        A, signal = cosines(np.random.default_rng([seed, k]), k, rows=100, columns=1500, F=10)
        found = jaxdca.solve(None, penalty, np.zeros(1500), constraint=constraints.Linear(A, A @ signal, A @ signal))
        if not found.converged:
            print(penalty, seed, k, found, file=sys.stderr, flush=True)
        return bool(np.linalg.norm(found.x - signal) < 0.01 * np.linalg.norm(signal))

    rows = []
    for name, penalty in {"l1": penalties.L1(), "l1-l2": penalties.L1MinusL2()}.items():
        rows.append([name, *(sum(recovers(penalty, seed, k) for seed in range(trials)) for k in sparsities)])
    return table([f"recovered of {trials}, with so many spikes", *map(str, sparsities)], rows)


def heuristics() -> str:
    def cell(program: programs.Program) -> tuple[float, str]:
        solve = program.ours(np.float64)
        found = solve()
        return median_time(solve, 3, warm=False), f"{found.n_iter}" + ("" if found.converged else ", not converged")

    on = {name: cell(make()) for name, (_, make) in HEURISTICS.items()}
    rows = []
    for name, (off, make) in HEURISTICS.items():
        jax.clear_caches()
        with mock.patch.multiple(settings, **off):
            seconds, iterations = cell(make())
        rows.append([name, f"{seconds / on[name][0]:.2f}", f"{iterations} against {on[name][1]}"])
    jax.clear_caches()
    return table(["without", "times as long", "iterations"], rows)


def main() -> None:
    parts = {part.__name__: part for part in (race, path, recovery, heuristics)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=list(parts), default=list(parts))
    with double_precision(), warnings.catch_warnings(action="ignore", category=UserWarning):
        report("multipliers", "\n".join(parts[name]() for name in parser.parse_args().parts))


if __name__ == "__main__":
    main()
