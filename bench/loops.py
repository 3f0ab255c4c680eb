"""The peers' loops over many lasso problems on one matrix.

Each of two processes takes every other problem, and times its own loop. Neither starting nor handing results over is
counted. This module imports neither JAX nor jaxdca, since adelie runs it in an environment of its own.
"""

import functools
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import scipy.special

Fit = tuple[np.ndarray, Any]  # coefficients (lambdas, columns), and intercepts
CAP = 60.0  # A peer's processes are stopped after this many seconds.
_STEPS = 8  # by which a peer's tolerance is tightened at most; two make it ten times as accurate


class Jobs(NamedTuple):
    X: Any
    Y: np.ndarray  # (jobs, rows)
    grids: np.ndarray  # (jobs, lambdas)
    kept: np.ndarray | None = None  # (jobs, rows): the rows of each job. Such jobs have an intercept.
    loss: str = "squared"
    most_columns: int | None = None  # after which a path may end

    def violation(self, fits: Iterable[Fit]) -> float:
        """Return the lasso's largest violation over lambda_max. Plain NumPy: it shares no code with the library."""
        worst = 0.0
        for job, (coef, intercept) in zip(range(len(self.Y)), fits, strict=True):
            X, y = (self.X, self.Y[job]) if self.kept is None else (self.X[self.kept[job]], self.Y[job, self.kept[job]])
            x = np.asarray(coef, float).reshape(-1, X.shape[1])
            if len(x) < self.grids.shape[1] and self.most_columns is None:
                return np.inf
            u, lams = (X @ x.T + intercept).T, self.grids[job, : len(x), None]
            slopes = ((u if self.loss == "squared" else scipy.special.expit(u)) - y) / len(y)
            gradient, free = slopes @ X, self.kept is not None
            excess = np.where(x == 0, abs(gradient) - lams, abs(gradient + lams * np.sign(x)))
            top = np.max(abs((y - free * y.mean()) @ X)) / len(y)
            worst = np.max([worst, excess.max() / top, free * abs(slopes.sum(axis=1)).max() / top])
        return float(worst)


def _scikit_learn(X: Any, setting: str, tol: float) -> Callable[[np.ndarray, np.ndarray], Any]:
    from sklearn.linear_model import lasso_path

    gram = X.T @ X if setting == "gram" else False
    options = {"precompute": gram, "tol": tol, "max_iter": 100_000, "check_input": False, "copy_X": False}
    return lambda y, lams: lasso_path(X, y, alphas=lams, Xy=y @ X if setting == "gram" else None, **options)[1].T


def _adelie(X: Any, setting: str, tol: float) -> Callable[[np.ndarray, np.ndarray], Any]:
    import adelie

    options = {"tol": tol, "early_exit": False, "progress_bar": False, "max_iters": 10**7}
    if setting == "covariance":
        gram = adelie.matrix.dense((X.T @ X).T / len(X), method="cov")
        return lambda y, lams: adelie.gaussian_cov(gram, y @ X / len(X), lmda_path=lams, **options).betas
    A = adelie.matrix.dense(X)
    return lambda y, lams: adelie.grpnet(A, adelie.glm.gaussian(y), lmda_path=lams, intercept=False, **options).betas


def _spams(X: Any, Y: np.ndarray, grids: np.ndarray) -> Any:
    """It takes one lambda for all signals, so each is scaled to that. It is exact."""
    import spams

    codes = spams.lasso(np.asfortranarray((Y / grids).T), D=X, lambda1=float(len(X)), mode=2, numThreads=1)
    return codes.T.multiply(grids).tocsr()


class Peer(NamedTuple):
    """Its own tolerance goes as the `power` of the violation."""

    tall: tuple[str, ...]  # its settings for a matrix with more rows than columns
    wide: tuple[str, ...]
    power: int


PEERS = {
    "scikit-learn": Peer(("gram",), ("plain",), 1),
    "glmnet": Peer(("covariance",), ("covariance", "naive"), 2),
    "adelie": Peer(("covariance",), ("covariance", "naive"), 2),
    "SPAMS": Peer(("exact",), ("exact",), 1),
}


def race(name: str, jobs: Jobs, accuracy: float) -> float | None:
    """Return the seconds of the peer's best setting, at the loosest tolerance that reaches the `accuracy`.

    It is `None` if the peer is not installed, infinite if it never reaches it, and `CAP` if it takes longer.
    """
    peer, loosest = PEERS[name], 0
    settings = peer.tall if jobs.X.shape[0] > jobs.X.shape[1] or jobs.loss != "squared" else peer.wide
    with tempfile.TemporaryDirectory() as folder:
        _write(jobs, Path(folder))

        def run(setting: str, step: int) -> float:
            return _run(name, folder, jobs.loss, setting, (accuracy / 10 ** (step / 2)) ** peer.power)

        @functools.cache
        def attempt(setting: str, step: int) -> float:
            seconds = run(setting, step)
            return seconds if seconds == CAP or jobs.violation(_read(jobs, Path(folder))) <= accuracy else np.inf

        found = []
        try:
            for setting in settings:
                while loosest < _STEPS and attempt(setting, loosest) == np.inf:
                    loosest += 1
                while loosest > -2 and attempt(setting, loosest - 1) < np.inf:
                    loosest -= 1
                found.append((attempt(setting, loosest), setting, loosest))
        except _MissingError:
            return None
        seconds, setting, step = min(found)
        return seconds if seconds >= CAP else float(np.median([seconds, run(setting, step), run(setting, step)]))


class _MissingError(Exception):
    """The peer is not installed."""


def _write(jobs: Jobs, folder: Path) -> None:
    X, is_sparse = jobs.X, scipy.sparse.issparse(jobs.X)
    X = scipy.sparse.csc_matrix(X) if is_sparse else X
    parts = {"i": X.indices, "p": X.indptr, "x": X.data} if is_sparse else {"x": X.ravel("F")}
    about = [*X.shape, len(jobs.Y), jobs.kept is not None, jobs.most_columns or X.shape[1]]
    for name, values in {**parts, "Y": jobs.Y, "grids": jobs.grids, "kept": jobs.kept, "about": about}.items():
        if values is not None:
            np.asarray(values, float).tofile(folder / name)


def _run(name: str, folder: str, loss: str, setting: str, tol: float) -> float:
    python = os.environ.get("JAXDCA_ADELIE_PYTHON", sys.executable) if name == "adelie" else sys.executable
    program = ["Rscript", str(Path(__file__).with_name("loop.R"))] if name == "glmnet" else [python, __file__, name]
    env = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    try:
        commands = [[*program, folder, str(core), loss, setting, str(tol)] for core in (0, 1)]
        processes = [subprocess.Popen(command, env=env, stderr=subprocess.PIPE, text=True) for command in commands]
    except FileNotFoundError as error:
        raise _MissingError from error
    deadline = time.monotonic() + CAP
    try:
        errors = [process.communicate(timeout=max(deadline - time.monotonic(), 0.1))[1] for process in processes]
    except subprocess.TimeoutExpired:
        for process in processes:
            process.kill()
            process.wait()
        return CAP
    if any(process.returncode for process in processes):
        if any(sign in errors[0] for sign in ("ModuleNotFoundError", "there is no package")):
            raise _MissingError
        raise RuntimeError(f"{name} failed: {''.join(errors)}")
    return max(float(np.fromfile(Path(folder, f"out{core}"), count=1)[0]) for core in (0, 1))


def _read(jobs: Jobs, folder: Path) -> Iterator[Fit]:
    """A job's numbers are its lambdas and its non-zeros, then their places and values. An intercept ends each fit."""
    left = [np.fromfile(folder / f"out{core}")[1:] for core in (0, 1)]
    for job in range(len(jobs.Y)):
        length, count = left[job % 2][:2].astype(int)
        _, places, values, left[job % 2] = np.split(left[job % 2], [2, 2 + count, 2 + 2 * count])
        fits = np.zeros((length, jobs.X.shape[1] + 1))
        fits.flat[places.astype(int)] = values
        yield fits[:, :-1], fits[:, -1]


def _loop(name: str, folder: str, core: str, _: str, setting: str, tol: str) -> None:
    warnings.simplefilter("ignore")
    n, p, count = np.fromfile(Path(folder, "about"))[:3].astype(int)
    X = np.fromfile(Path(folder, "x")).reshape(p, n).T
    Y, grids = (np.fromfile(Path(folder, part)).reshape(count, -1)[int(core) :: 2] for part in ("Y", "grids"))

    def run(some: slice) -> Any:
        if name == "SPAMS":
            return _spams(X, Y[some], grids[some])
        fit = (_adelie if name == "adelie" else _scikit_learn)(X, setting, float(tol))
        return list(map(fit, Y[some], grids[some]))

    run(slice(1))
    began = time.perf_counter()
    paths = run(slice(None))
    numbers = [[time.perf_counter() - began]]
    for path in map(scipy.sparse.coo_matrix, paths):
        numbers += [[path.shape[0], path.nnz], path.row * (p + 1) + path.col, path.data]
    np.concatenate(numbers).tofile(Path(folder, f"out{core}"))


if __name__ == "__main__":
    _loop(*sys.argv[1:])
