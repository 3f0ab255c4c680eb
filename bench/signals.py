"""Matrices and images: the samples that each penalty needs, the cost of an iteration, and a race."""

import argparse
import contextlib
import functools
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxdca
from examples import complete_matrix, fourier_sampling, robust_pca
from examples.pictures import relative_error
from jaxdca import losses, penalties
from jaxdca.tracing.process import double_precision

from .common import in_turns, median_time, report, table
from .reconstruction import GAPS, LAM, objective

TRIALS, RECOVERED = 5, 0.02
SHARES = {
    complete_matrix: (0.15, 0.2, 0.25, 0.3, 0.35, 0.4, 0.5),
    robust_pca: (0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 1.0),
    fourier_sampling: (0.02, 0.03, 0.04, 0.06, 0.08, 0.12, 0.16, 0.2),
}


def samples() -> str:
    """The least share from which on most trials are recovered."""
    rows = []
    for example, shares in SHARES.items():
        for name in example.PENALTIES:
            enough = "none"
            for share in reversed(shares):
                problems = (example.problem(share, seed) for seed in range(1, 1 + TRIALS))
                errors = [relative_error(example.recover(*problem, name), problem[0]) for problem in problems]
                if np.median(errors) > RECOVERED:
                    break
                enough = f"{share:.0%}"
            rows.append([example.__name__.split(".")[1], name, enough])
    return table(["example", "penalty", "samples"], rows)


def iteration() -> str:
    """On a 500 x 500 matrix of rank 10, of which 30% is seen."""
    rng, rows = np.random.default_rng(0), []
    truth, seen = rng.standard_normal((500, 10)) @ rng.standard_normal((10, 500)), rng.random((500, 500)) < 0.3
    for dtype in np.float32, np.float64:
        known = jnp.asarray(seen * truth, dtype)
        svd = functools.partial(jax.jit(functools.partial(jnp.linalg.svd, full_matrices=False)), known)
        for name, penalty in ("nuclear norm", penalties.L1(10.0)), ("MCP", penalties.MCP(10.0, gamma=10)):
            arguments = lambda X: jnp.sum((seen * X - known) ** 2) / 2, penalties.Spectral(penalty), 0 * known
            sol = (run := functools.partial(jaxdca.solve, *arguments))()
            one, setup, whole = in_turns(svd, functools.partial(run, max_iter=0), run, turns=5)
            costs = (whole - setup) / sol.n_iter / one, whole / sol.n_iter / one
            rows.append(
                [np.dtype(dtype).name, name, sol.n_iter, sol.n_trials, f"{1e3 * one:.0f}", *(f"{c:.2f}" for c in costs)]
            )
    return table(
        ["dtype", "penalty", "iterations", "trials", "SVD, ms", "an iteration, in SVDs", "with the set-up"], rows
    )


def race() -> str:
    """A noisy fifth of the Fourier coefficients of a 256 x 256 image. Seconds until the objective is within `GAPS`."""
    (truth, measured), rng = fourier_sampling.problem(0.2, size=256), np.random.default_rng(0)
    b = measured * (np.fft.fft2(truth, norm="ortho") + 0.02 * rng.standard_normal((256, 256, 2)) @ [1, 1j])
    loss = losses.Squared(lambda x: measured * jnp.fft.fft2(x, norm="ortho"), b)
    run = functools.partial(jaxdca.solve, loss, penalties.TotalVariation(LAM / b.size, isotropic=True), 0 * truth)
    least, count, times = objective(np.asarray(run(max_iter=150).x), measured, b), 0, []
    for gap in GAPS:
        while objective(np.asarray(run(max_iter=count).x), measured, b) > least * (1 + gap):
            count += 1
        times.append(median_time(functools.partial(run, max_iter=count)))
    rows = [["jaxdca", *(f"{seconds:.2f}" for seconds in times)]]
    with tempfile.TemporaryDirectory() as folder:
        np.savez(file := Path(folder, "data.npz"), measured=measured, b=b, least=least)
        for peer, python in (
            ("pyproximal", sys.executable),
            ("scico", os.environ.get("JAXDCA_SCICO_PYTHON", sys.executable)),
        ):
            done = subprocess.run(
                [python, "-m", "bench.reconstruction", peer, file], stdout=subprocess.PIPE, check=True
            )
            rows.append([peer, *(f"{seconds:.2f}" for seconds in json.loads(done.stdout.splitlines()[-1]))])
    return table(["package", *(f"{gap:g}" for gap in GAPS)], rows)


def main() -> None:
    parts = {part.__name__: part for part in (samples, iteration, race)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=list(parts), default=list(parts))
    for name in parser.parse_args().parts:
        with contextlib.nullcontext() if name == "samples" else double_precision():
            report(f"signals-{name}", parts[name]())


if __name__ == "__main__":
    main()
