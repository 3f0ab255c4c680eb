"""The traceable level: batched paths and derivatives against jaxopt, and the cost of one iteration."""

import argparse
import functools
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxdca
from jaxdca import losses, penalties, solvers
from jaxdca.problem.operators.batched import for_lanes
from jaxdca.problem.operators.matrices import as_operator
from jaxdca.solver.loop.driver import Driver
from jaxdca.solver.loop.flattened import advance_flattened
from jaxdca.solver.task import Task
from jaxdca.tracing.products import dot

from . import data
from .common import in_turns, median_time, report, table
from .referee import judge

Row = tuple[str, float, str, float]  # what we time and its seconds; what it is set against and its seconds


def _loss(work: data.Workload) -> Any:
    """Without an intercept, which jaxopt's lasso prox would penalise. For least squares it is the mean."""
    return losses.Squared(work.X, work.y - work.y.mean()) if work.loss == "squared" else losses.Logistic(work.X, work.y)


def _violation(work: data.Workload, x: Any) -> float:
    intercept = np.full(len(x), work.y.mean() * (work.loss == "squared"))
    return judge(work, "l1", np.asarray(x), intercept, free_intercept=False)[0].max()


def _jaxopt(work: data.Workload, tol: float, max_iter: int = 20_000) -> Callable[..., Any]:
    """`(lam, A, b) -> x` by accelerated proximal gradient, with jaxopt's own backtracking."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import jaxopt

    def value(x: Any, A: Any, b: Any) -> Any:
        u = A @ x
        return jnp.mean((u - b) ** 2 / 2 if work.loss == "squared" else jnp.logaddexp(0, u) - b * u)

    solver = jaxopt.ProximalGradient(value, jaxopt.prox.prox_lasso, maxiter=max_iter, tol=tol)
    return lambda lam, A, b: solver.run(jnp.zeros(A.shape[1]), lam, A, b).params


def paths() -> Iterator[Row]:
    """100 lambdas in one vmap. jaxopt gets 300 iterations, and we must at least match the accuracy it reaches."""
    for name in "CINA", "wide":
        work = data.workload(name)
        loss, found = _loss(work), {}
        theirs = jax.jit(jax.vmap(_jaxopt(work, 1e-6 * work.lams[0], 300), (0, None, None)))
        compiled = theirs.lower(*(arguments := (work.lams, loss.A.matrix, loss.b))).compile()
        seconds = median_time(lambda: found.update(x=jax.block_until_ready(compiled(*arguments))), 1, warm=False)
        reached = _violation(work, found["x"])

        def ours(loss: Any = loss, work: data.Workload = work, tol: float = reached) -> Any:
            return jaxdca.solve_path(loss, penalties.L1(), work.lams, batch_size=100, tol=tol).x

        assert _violation(work, ours()) <= reached
        yield (
            f"`solve_path`, 100 lambdas, {name}, at {reached:.0e}",
            median_time(ours, 1, warm=False),
            "jaxopt under `vmap`",
            seconds,
        )


def derivatives() -> Iterator[Row]:
    """The gradient of a validation loss in lambda, a tenth of the way down from lambda_max."""
    work = data.workload("wide")
    loss, lam = _loss(work), 0.1 * work.lams[0]
    held_out = losses.Squared(*data.correlated(200, 5000, seed=1))

    def ours(lam: Any, loss: Any, held_out: Any, tol: float = 1e-8) -> Any:
        return held_out(jaxdca.solve(loss, penalties.L1(lam), tol=tol).x)

    both = jax.jit(jax.value_and_grad(ours))
    seconds = median_time(lambda: both(lam, loss, held_out), 9)

    x = np.asarray(jaxdca.solve(loss, penalties.L1(lam), tol=1e-13).x)
    S = x != 0
    exact = -np.asarray(jax.grad(held_out)(x))[S] @ np.linalg.solve(work.X[:, S].T @ work.X[:, S] / 1000, np.sign(x[S]))
    solver = _jaxopt(work, 1e-6)
    theirs = jax.jit(jax.value_and_grad(lambda lam, A, b, held_out: held_out(solver(lam, A, b))))
    arguments = lam, loss.A.matrix, loss.b, held_out
    errors = [abs(float(g) / exact - 1) for g in (both(lam, loss, held_out)[1], theirs(*arguments)[1])]
    yield (
        f"lasso hypergradient, error {errors[0]:.0e}",
        seconds,
        f"jaxopt, error {errors[1]:.0e}",
        median_time(lambda: theirs(*arguments), 1, warm=False),
    )


def iterations() -> Iterator[Row]:
    """The difference between runs of 20 and 60 iterations on the whole matrix, of a dense 2000 x 5000 lasso."""
    X, y = data.correlated(2000, 5000)
    loss, A, transposed = losses.Squared(X, y), jnp.asarray(X), jnp.asarray(X.T.copy())
    lanes_first = (
        lambda A, T, x: dot(dot(A, x), A),
        lambda A, T, x: dot(T, dot(A, x)),
        lambda A, T, x: dot(dot(x, T), A),
    )
    for lanes in 1, 32:
        lams, label = np.geomspace(0.02, 0.01, lanes), f"{lanes} lane{'s' * (lanes > 1)}"

        def run(n: int, lams: np.ndarray = lams) -> Any:
            if len(lams) == 1:
                return jaxdca.solve(loss, penalties.L1(lams[0]), solver=solvers.SPDCAe(), tol=0, max_iter=n)
            return jaxdca.solve_path(loss, penalties.L1(), lams, solver=solvers.SPDCAe(), tol=0, max_iter=n)

        x = jnp.ones(5000 if lanes == 1 else (lanes, 5000))
        pairs = [(jax.jit(pair if lanes == 1 else jax.vmap(pair, (None, None, 0))), x) for pair in lanes_first]
        pairs.append((jax.jit(lanes_first[1]), x.T))  # lanes last
        # Taken in turns, so that a slow spell of the machine falls on both sides.
        times = [
            [
                min(median_time(lambda: pair(A, transposed, x), 5) for pair, x in pairs),
                median_time(lambda: run(60), 1, warm=not turn) - median_time(lambda: run(20), 1, warm=False),
            ]
            for turn in range(5)
        ]
        bare, seconds = np.median(times, axis=0)
        trials = np.max(run(60).n_trials) - np.max(run(20).n_trials)
        yield f"one trial, {label}", seconds / trials, "the bare pair of products", bare
        yield f"one iteration with its rejected trials, {label}", seconds / 40, "the bare pair of products", bare


def sparse() -> Iterator[Row]:
    for name in "w8a", "BASEHOCK":
        X = data.workload(name).X
        A, block = as_operator(X), np.random.default_rng(0).normal(size=(X.shape[1], 32))
        pair, lanes = jax.jit(jax.vmap(lambda A, x: A.adjoint(A.apply(x)), (None, 0))), jnp.asarray(block.T)
        ours, theirs = in_turns(lambda: pair(A, lanes), lambda: X.T @ (X @ block), turns=15, repeats=3)
        yield f"sparse products, 32 lanes, {name}", ours, "SciPy", theirs


def backtracking() -> Iterator[Row]:
    """The driver's two loops, on the same lanes and with the same layout of the matrix."""

    @functools.partial(jax.jit, static_argnums=0)
    def path(advance: Callable[..., Any], task: Task, lams: Any) -> Any:
        def lane(lam: Any) -> Any:
            problem, x0 = task.at(lam).problem()
            return advance(*Driver.start(for_lanes(problem, len(lams)), task.solver, x0, task.tol, task.max_iter))

        return jax.vmap(lane)(lams).state.point.x

    for name in "CINA", "wide":
        work = data.workload(name)
        task = Task.of(_loss(work), penalties.L1(), None, None, None, 1e-6, 10_000, False)
        runs = (functools.partial(path, loop, task, work.lams[:64:2]) for loop in (advance_flattened, Driver.advance))
        flat, nested = in_turns(*runs, turns=3)
        yield f"flattened backtracking, 32 lanes, {name}", flat, "nested", nested


def main() -> None:
    parts = {part.__name__: part for part in (paths, derivatives, iterations, sparse, backtracking)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=list(parts), default=list(parts))
    jax.config.update("jax_enable_x64", True)
    rows = []
    for name in parser.parse_args().parts:
        try:
            for what, ours, other, theirs in parts[name]():
                rows.append([what, f"{ours:.3g}", other, f"{theirs:.3g}", f"{ours / theirs:.2f}"])
                print(*rows[-1], file=sys.stderr, flush=True)
        except (data.MissingData, ImportError) as reason:
            rows.append([name, "", f"missing: {reason}", "", ""])
    report("core", table(["jaxdca", "seconds", "against", "seconds", "ratio"], rows))


if __name__ == "__main__":
    main()
