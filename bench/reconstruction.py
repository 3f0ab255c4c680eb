"""The peers in the race of `bench.signals`. scico pins its own JAX, so each runs in a process without jaxdca.

Both use their primal-dual method with the exact prox of the data term, and for each gap the best of several steps.
"""

import json
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np

LAM, GAPS = 0.01, (1e-3, 1e-4, 1e-5)
STEPS, MOST_ITERATIONS = (0.05, 0.1, 0.2, 0.35), 700
Run = Callable[[float, int, Callable[[Any], None] | None], Any]  # takes a step, a count and a callback


def objective(x: np.ndarray, measured: np.ndarray, b: np.ndarray) -> float:
    jumps = np.diff(x, axis=0, append=x[-1:]), np.diff(x, axis=1, append=x[:, -1:])
    return np.sum(abs(measured * np.fft.fft2(x, norm="ortho") - b) ** 2) / 2 + LAM * np.hypot(*jumps).sum()


def data_prox(xp: Any, measured: np.ndarray, b: np.ndarray) -> Callable[[Any, float], Any]:
    """For a real image, a frequency and its mirror image count as one."""
    weight = ((1.0 * measured + np.roll(measured[::-1, ::-1], 1, (0, 1))) / 2)[:, : len(b) // 2 + 1]
    pull = np.fft.rfft2(np.fft.ifft2(b, norm="ortho").real)
    return lambda x, step: xp.fft.irfft2(
        (xp.fft.rfft2(x.reshape(b.shape)) + step * pull) / (1 + step * weight)
    ).reshape(x.shape)


def pyproximal(measured: np.ndarray, b: np.ndarray) -> Run:
    import pylops
    import pyproximal as package

    class Data(package.ProxOperator):
        prox = staticmethod(data_prox(np, measured, b))

        def __call__(self, x: np.ndarray) -> float:
            return 0.0  # only for its log

    parts = Data(), package.L21(2, LAM), pylops.Gradient(b.shape, kind="forward"), np.zeros(b.size)
    solve = package.optimization.primaldual.PrimalDual
    return lambda step, count, callback: solve(*parts, tau=step, mu=1 / (8 * step), niter=count, callback=callback)


def scico(measured: np.ndarray, b: np.ndarray) -> Run:
    import jax

    jax.config.update("jax_enable_x64", True)
    from scico import functional, linop, optimize

    class Data(functional.Functional):
        has_eval, has_prox, compiled = False, True, staticmethod(jax.jit(data_prox(jax.numpy, measured, b)))

        def prox(self, v: Any, lam: float = 1.0, **_: Any) -> Any:
            return self.compiled(v, lam)

    D, norm = linop.FiniteDifference(b.shape, input_dtype=np.float64, append=0), LAM * functional.L21Norm()

    def run(step: float, count: int, callback: Any) -> Any:
        solver = optimize.PDHG(Data(), norm, D, step, 1 / (8 * step), maxiter=count, itstat_options={"display": False})
        for _ in range(count):  # `solve` would also compute statistics
            solver.step()
            if callback:
                callback(solver.x)
        return jax.block_until_ready(solver.x)

    return run


def main() -> None:
    with np.load(sys.argv[2]) as data:
        measured, b, least = data["measured"], data["b"], data["least"]
    run, counts = {"pyproximal": pyproximal, "scico": scico}[sys.argv[1]](measured, b), {}
    for step in STEPS:
        values: list[float] = []
        run(step, MOST_ITERATIONS, lambda x: values.append(objective(np.reshape(x, b.shape), measured, b)))
        counts[step] = [next((k for k, v in enumerate(values, 1) if v <= least * (1 + gap)), np.inf) for gap in GAPS]

    def seconds(step: float, count: int) -> float:
        began = time.perf_counter()
        run(step, count, None)
        return time.perf_counter() - began

    best = [min((counts[step][i], step) for step in STEPS) for i in range(len(GAPS))]
    print(json.dumps([np.median([seconds(step, k) for _ in range(3)]) if k < np.inf else k for k, step in best]))


if __name__ == "__main__":
    main()
