"""What a gradient costs beside the solve, and how a sparse layer trains on lenient ones."""

import argparse
import functools
import itertools
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.datasets import load_digits

import jaxdca
from jaxdca import losses, penalties
from jaxdca.tracing.process import double_precision

from . import data
from .common import in_turns, median_time, report, table

DTYPES = np.float32, np.float64
ITERATIONS = 50
STEPS = 200


def _times(outer: Callable[..., Any], *arguments: Any) -> list[Any]:
    """Return the seconds of the value, those with the gradient over that, and the gradient."""
    value, both = (jax.jit(each).lower(*arguments).compile() for each in (outer, jax.value_and_grad(outer)))
    alone = median_time(lambda: value(*arguments), 1, warm=False)
    began = time.perf_counter()
    gradient = float(both(*arguments)[1])
    together = time.perf_counter() - began
    if alone < 0.5:
        alone, together = in_turns(lambda: value(*arguments), lambda: both(*arguments), turns=7)
    return [f"{alone:.3g}", f"{together / alone:.1f}", gradient]


def working_sets() -> str:
    """The lasso at a tenth of lambda_max, fitted on four rows in five and scored on the others."""

    def outer(lam: Any, train: Any, held_out: Any) -> Any:
        return held_out(jaxdca.solve(train, penalties.L1(lam)).x)

    def cells(work: data.Workload, dtype: type) -> list[str]:
        kind = losses.Squared if work.loss == "squared" else losses.Logistic
        y = (work.y - work.y.mean() if work.loss == "squared" else work.y).astype(dtype)
        held = np.arange(len(y)) % 5 == 0
        train, held_out = (kind(work.X[rows].astype(dtype), y[rows]) for rows in (~held, held))
        return _times(outer, jaxdca.lambda_max(train) / 10, train, held_out)[:2]

    rows = []
    for name in "wide", "tall", "riboflavin", "CINA", "BASEHOCK", "w8a":
        try:
            rows.append([name, *itertools.chain(*(cells(data.workload(name), dtype) for dtype in DTYPES))])
        except data.MissingData as reason:
            print(f"skipping {name}: {reason}", file=sys.stderr)
    return table(["workload", "float32 solve, s", "with gradient", "float64 solve, s", "with gradient"], rows)


def disc(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the image and a noisy copy."""
    image = 1.0 * (np.hypot(*np.indices((size, size)) - size / 2) < size * 10 / 32)
    return image, image + 0.2 * np.random.default_rng(0).standard_normal(image.shape)


def denoising_error(lam: Any, image: Any, noisy: Any, isotropic: bool) -> Any:
    penalty = penalties.TotalVariation(lam, isotropic=isotropic)
    return jnp.sum((jaxdca.solve(lambda x: jnp.sum((x - noisy) ** 2) / 2, penalty, noisy).x - image) ** 2)


def denoising_slope(lam: float, image: np.ndarray, noisy: np.ndarray, isotropic: bool) -> float:
    """Return the derivative of `denoising_error` as a central difference of CVXPY's solutions."""
    import cvxpy

    x = cvxpy.Variable(noisy.shape)
    down = cvxpy.vstack([x[1:] - x[:-1], np.zeros((1, len(noisy)))])
    across = cvxpy.hstack([x[:, 1:] - x[:, :-1], np.zeros((len(noisy), 1))])
    jumps = cvxpy.vstack([cvxpy.vec(down, order="C"), cvxpy.vec(across, order="C")])
    variation = cvxpy.sum(cvxpy.norm(jumps, 2 if isotropic else 1, axis=0))

    def error(lam: float) -> float:
        problem = cvxpy.Problem(cvxpy.Minimize(cvxpy.sum_squares(x - noisy) / 2 + lam * variation))
        with warnings.catch_warnings(action="ignore"):  # It gets as close to these tolerances as it can.
            problem.solve("CLARABEL", tol_gap_abs=1e-12, tol_gap_rel=1e-13, tol_feas=1e-12)
        return float(np.sum((x.value - image) ** 2))

    return (error(lam + 2e-5) - error(lam - 2e-5)) / 4e-5


def total_variation() -> str:
    """The error of a denoised disc of 64 x 64 pixels."""
    rows = []
    for isotropic in False, True:
        outer = functools.partial(denoising_error, isotropic=isotropic)
        for lam in 0.2, 0.5:
            expected = denoising_slope(lam, *disc(64), isotropic)
            row = ["isotropic" if isotropic else "anisotropic", lam]
            for dtype in DTYPES:
                *cells, gradient = _times(outer, dtype(lam), *(each.astype(dtype) for each in disc(64)))
                row += [*cells, f"{abs(gradient / expected - 1):.0e}"]
            print(*row, file=sys.stderr, flush=True)
            rows.append(row)
    columns = [[f"{dtype.__name__} solve, s", "with gradient", "error"] for dtype in DTYPES]
    return table(["total variation", "lambda", *itertools.chain(*columns)], rows)


def _implicit(atoms: Any, signal: Any, penalty: Any) -> Any:
    return jaxdca.solve(losses.Squared(atoms, signal), penalty, max_iter=ITERATIONS, derivatives="lenient").x


def _unrolled(atoms: Any, signal: Any, penalty: Any) -> Any:
    """FISTA with the step of the Lipschitz constant, differentiated through its iterations."""
    step = len(signal) / jnp.linalg.norm(jax.lax.stop_gradient(atoms), 2) ** 2

    def iterate(carry: tuple[Any, Any], k: Any) -> tuple[tuple[Any, Any], None]:
        x, before = carry
        y = x + k / (k + 3) * (x - before)
        force = (atoms @ y - signal) @ atoms / len(signal) - penalty.subgradient(y)
        return (penalty.prox(y - step * force, step), x), None

    zeros = jnp.zeros(atoms.shape[1], atoms.dtype)
    return jax.lax.scan(iterate, (zeros, zeros), jnp.arange(ITERATIONS, dtype=atoms.dtype))[0][0]


def train_layer(code: Callable[..., Any], name: str, seeds: int) -> tuple[np.ndarray, float]:
    """Train 96 atoms and a linear head on digits. Return the loss at each step of each run, and a step's seconds."""
    images, labels = load_digits(return_X_y=True)
    images = ((images - images.mean(axis=0)) / 16).astype(np.float32)
    optimiser = optax.adam(0.02)

    def logits(model: dict[str, Any], image: Any) -> Any:
        atoms = model["atoms"] / jnp.linalg.norm(model["atoms"], axis=0, keepdims=True)
        lam = jaxdca.lambda_max(losses.Squared(atoms, image)) / 10
        penalty = penalties.L1(lam) if name == "l1" else penalties.MCP(lam, gamma=3.0 * len(image))
        return code(atoms, image, penalty) @ model["head"]

    def loss(model: dict[str, Any], images: Any, labels: Any) -> Any:
        found = jax.vmap(functools.partial(logits, model))(images)
        return optax.softmax_cross_entropy_with_integer_labels(found, labels).mean()

    @jax.jit
    def step(model: Any, state: Any, *batch: Any) -> tuple[Any, Any, Any]:
        value, gradient = jax.value_and_grad(loss)(model, *batch)
        updates, state = optimiser.update(gradient, state)
        return optax.apply_updates(model, updates), state, value

    values = []
    seconds = []
    for rng in map(np.random.default_rng, range(seeds)):
        model = {"atoms": rng.standard_normal((64, 96), np.float32), "head": np.zeros((96, 10), np.float32)}
        state = optimiser.init(model)
        for rows in rng.integers(len(images), size=(STEPS, 32)):
            began = time.perf_counter()
            model, state, value = step(model, state, images[rows], labels[rows])
            values.append(float(value))
            seconds.append(time.perf_counter() - began)
    return np.reshape(values, (seeds, STEPS)), float(np.median(seconds))


def sparse_layer() -> str:
    rows = []
    for name, (label, code) in itertools.product(("l1", "MCP"), {"lenient": _implicit, "unrolled": _unrolled}.items()):
        values, seconds = train_layer(code, name, seeds=3)
        last = ", ".join(f"{value:.3f}" for value in values[:, -20:].mean(axis=1))
        rows.append([name, label, np.isnan(values).sum(), last, f"{1e3 * seconds:.0f}"])
    return table(["penalty", "gradient", "NaN steps", "loss over the last 20 steps", "a step, ms"], rows)


def main() -> None:
    parts = {part.__name__: part for part in (working_sets, total_variation, sparse_layer)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=list(parts), default=list(parts))
    with double_precision():
        report("gradients", "\n".join(parts[name]() for name in parser.parse_args().parts))


if __name__ == "__main__":
    main()
