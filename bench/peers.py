"""How each solver in the race computes a path. Each gets warm starts and the matrix format it likes best.

A runner takes a workload, a penalty and a setting, and returns `run(tol, deadline)`, which gives
coefficients, intercepts and, if the solver timed itself, its seconds. A runner that reaches the deadline
returns the lambdas that it finished.
"""

import contextlib
import importlib.metadata
import signal
import subprocess
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from .data import GROUP_SIZE, OUTPUTS, Workload
from .referee import GAMMA, KNEE, SCAD_GAMMA, TOP

Run = Callable[[float, float], tuple[Any, ...]]


def _by_column(X: Any) -> Any:
    return scipy.sparse.csc_matrix(X) if scipy.sparse.issparse(X) else np.asfortranarray(X)


def our_penalty(name: str) -> Any:
    """Return the `penalty` argument of `fit_path` for one that the referee knows."""
    from jaxdca import penalties

    with_shapes = {
        "top-k": penalties.TopK(k=TOP),
        "capped-l1": penalties.CappedL1(theta=KNEE),
        "log-sum": penalties.LogSum(eps=KNEE),
    }
    return with_shapes.get(name, name)


def _jaxdca(work: Workload, penalty: str, setting: str) -> Run:
    import jaxdca

    groups = np.arange(work.X.shape[1]) // GROUP_SIZE
    term = jaxdca.penalties.GroupLasso(groups=groups) if penalty == "group" else our_penalty(penalty)
    model: Any = {"penalty": "l1", "grouped": True} if penalty == "multitask" else {"loss": work.loss, "penalty": term}

    def run(tol: float, deadline: float) -> tuple[Any, ...]:
        path = jaxdca.fit_path(work.X, work.y, lams=work.lams, standardize=False, tol=tol, **model)
        return path.coef, path.intercept

    return run


def _one_by_one(work: Workload, deadline: float, solve: Callable[[float], tuple[Any, float]]) -> tuple[Any, ...]:
    def stop(*_: Any) -> None:
        raise TimeoutError

    fits = []
    signal.signal(signal.SIGALRM, stop)
    with contextlib.suppress(TimeoutError, SystemError):  # Numba turns the one into the other
        for lam in work.lams:
            fits.append(solve(lam))
            if (left := deadline - time.perf_counter()) <= 0:
                break
            if len(fits) == 5:  # one lambda may never end; but by now, nothing that compiles can be interrupted
                signal.setitimer(signal.ITIMER_REAL, left + 3)
    signal.setitimer(signal.ITIMER_REAL, 0)
    return tuple(map(np.array, zip(*fits, strict=True)))


def _skglm(work: Workload, penalty: str, setting: str) -> Run:
    from skglm import datafits, penalties, solvers

    X, centred = _by_column(work.X), work.loss in ("squared", "outputs")
    p, mean, free = X.shape[1], work.y.mean(axis=0) if centred else 0.0, work.loss in ("logistic", "poisson")
    y = 2 * work.y - 1 if work.loss == "logistic" else np.asfortranarray(work.y - mean)
    kind = {"squared": "Quadratic", "outputs": "QuadraticMultiTask"}.get(work.loss, work.loss.capitalize())
    groups = np.arange(0, p + 1, GROUP_SIZE, dtype=np.int32), np.arange(p, dtype=np.int32)

    def term_at(lam: float) -> Any:
        if penalty == "group":
            return penalties.WeightedGroupL2(lam, np.full(p // GROUP_SIZE, GROUP_SIZE**0.5), *groups)
        if penalty == "multitask":
            return penalties.L2_1(lam)
        if penalty == "scad":
            return penalties.SCAD(lam, SCAD_GAMMA)
        return penalties.L1(lam) if penalty == "l1" else penalties.MCPenalty(lam, GAMMA)

    def run(tol: float, deadline: float) -> tuple[Any, ...]:
        options = {"tol": tol * work.lams[0], "fit_intercept": free, "max_iter": 1000}
        if setting == "GramCD":
            options.update(use_acc=True, greedy_cd=False, max_iter=100_000)
        solver, w = getattr(solvers, setting)(**options), np.zeros((p + free, *np.shape(mean)))
        datafit = getattr(datafits, kind + "Group")(*groups) if penalty == "group" else getattr(datafits, kind)()
        datafit = None if setting == "GramCD" else datafit
        if work.loss == "cox":
            datafit.initialize(X, y)

        def solve(lam: float) -> tuple[Any, float]:
            nonlocal w
            w = solver.solve(X, y, datafit, term_at(lam), w.copy(), X @ w[:p] + (w[p] if free else 0))[0]
            return w[:p], w[p] if free else mean

        return _one_by_one(work, deadline, solve)

    return run


def _pycasso(work: Workload, penalty: str, setting: str) -> Run:
    import pycasso

    X = np.asfortranarray(work.X.toarray() if scipy.sparse.issparse(work.X) else work.X)
    family = {"squared": "gaussian", "logistic": "binomial"}.get(work.loss, work.loss)
    # With its default of three stages, a fit of another loss than least squares is far from a critical point.
    options = {"standardize": False, "max_ite": 100_000, "lla_max_stages": 1000}

    def run(tol: float, deadline: float) -> tuple[Any, ...]:
        gamma = GAMMA if penalty == "mcp" else SCAD_GAMMA
        precision = tol**2 / 10 if work.loss == "squared" else tol / 3  # Only the second is a bound on the violation.
        solver = pycasso.Solver(X, work.y, work.lams, family, penalty, gamma, prec=precision, **options)
        solver.train()
        found = solver.coef()
        if found["status"].endswith(("failed", "failure")):  # What is left of such a path was not its choice.
            return found["beta"][:0], found["intercept"][:0]
        return found["beta"], found["intercept"]

    return run


def _celer(work: Workload, penalty: str, setting: str) -> Run:
    from celer import celer_path
    from celer.homotopy import mtl_path

    X = _by_column(work.X)

    def run(tol: float, deadline: float) -> tuple[Any, ...]:
        if penalty == "multitask":
            mean = work.y.mean(axis=0)
            coef = mtl_path(X, np.asfortranarray(work.y - mean), alphas=work.lams, tol=tol, max_iter=1000)[1]
            return coef.T, np.tile(mean, (len(work.lams), 1))
        coef = celer_path(X, work.y - work.y.mean(), "lasso", alphas=work.lams, tol=tol, max_iter=1000, prune=True)[1]
        return coef.T, np.full(len(work.lams), work.y.mean())

    return run


def _sklearn(work: Workload, penalty: str, setting: str) -> Run:
    from sklearn.linear_model import LogisticRegression, lasso_path

    X = work.X if setting == "saga" else _by_column(work.X)

    def lasso(tol: float, deadline: float) -> tuple[Any, ...]:
        y = work.y - (mean := work.y.mean(axis=0))
        coef = lasso_path(X, y, alphas=work.lams, tol=tol, precompute=setting == "gram", max_iter=100_000)[1]
        return coef.T, np.tile(mean, (len(work.lams), 1))

    def logistic(tol: float, deadline: float) -> tuple[Any, ...]:
        model = LogisticRegression(l1_ratio=1, solver="saga", tol=tol, warm_start=True, max_iter=10_000)

        def solve(lam: float) -> tuple[Any, float]:
            model.set_params(C=1 / (lam * len(work.y))).fit(X, work.y)
            return model.coef_.T.squeeze().copy(), model.intercept_.squeeze().copy()

        return _one_by_one(work, deadline, solve)

    return logistic if setting == "saga" else lasso


def _adelie(work: Workload, penalty: str, setting: str) -> Run:
    import adelie

    X, threads = _by_column(work.X), 2 if setting == "2 threads" else 1

    def run(tol: float, deadline: float) -> tuple[Any, ...]:
        options = {"lmda_path": work.lams, "tol": tol, "early_exit": False, "progress_bar": False, "max_iters": 10**7}
        if penalty == "group":
            options["groups"] = np.arange(0, X.shape[1], GROUP_SIZE)
        if setting == "covariance":
            gram = adelie.matrix.dense((X.T @ X).T / len(X), method="cov")
            state = adelie.gaussian_cov(gram, X.T @ work.y / len(X), **options)
            return state.betas.toarray(), np.full(state.betas.shape[0], work.y.mean())
        wrap = adelie.matrix.sparse if scipy.sparse.issparse(X) else adelie.matrix.dense
        family = {"squared": "gaussian", "logistic": "binomial", "outputs": "multigaussian"}.get(work.loss, work.loss)
        targets = [np.full(len(work.y), -1.0), *work.y.T.copy()] if work.loss == "cox" else [work.y]
        glm, outputs = getattr(adelie.glm, family)(*targets), OUTPUTS if penalty == "multitask" else 1
        if outputs > 1:  # its loss is a mean over the outputs too
            options.update(lmda_path=work.lams / outputs, penalty=np.ones(X.shape[1]))
        options["intercept"] = work.loss != "cox"
        irls = max(np.sqrt(tol) / 10, 1e-9)
        state = adelie.grpnet(wrap(X, n_threads=threads), glm, irls_tol=irls, n_threads=threads, **options)
        return state.betas.toarray(), state.intercepts

    return run


def _sksurv(work: Workload, penalty: str, setting: str) -> Run:
    from sksurv.linear_model import CoxnetSurvivalAnalysis
    from sksurv.util import Surv

    X, y = _by_column(work.X), Surv.from_arrays(work.y[:, 1] > 0, work.y[:, 0])

    def run(tol: float, deadline: float) -> tuple[Any, ...]:
        coef = CoxnetSurvivalAnalysis(alphas=work.lams, l1_ratio=1.0, tol=tol, max_iter=10**7).fit(X, y).coef_.T
        return coef, np.zeros(len(coef))

    return run


def _glmnet(work: Workload, penalty: str, setting: str) -> Run:
    folder, X = tempfile.TemporaryDirectory(), _by_column(work.X)
    sparse, (n, p) = scipy.sparse.issparse(X), X.shape
    parts = {"i": X.indices, "p": X.indptr, "x": X.data} if sparse else {"x": X.ravel("F")}
    for name, values in {**parts, "y": work.y.ravel("F"), "lams": work.lams}.items():
        values.astype(float).tofile(Path(folder.name) / name)

    def run(tol: float, deadline: float) -> tuple[Any, ...]:
        command = ["Rscript", Path(__file__).with_name("glmnet.R"), folder.name, n, p, work.loss, setting, tol]
        subprocess.run(list(map(str, command)), check=True, capture_output=True)
        out = np.fromfile(Path(folder.name) / "out")
        if work.loss == "cox":
            return (coef := out[1:].reshape(-1, p)), np.zeros(len(coef)), out[0]
        fits = out[1:].reshape(work.targets[0].size, -1, p + 1).transpose(1, 2, 0)
        fits = fits if work.loss in ("multinomial", "outputs") else fits[..., 0]
        return fits[:, 1:], fits[:, 0], out[0]

    return run


def _glmnet_version() -> str:
    command = ["Rscript", "-e", 'cat(format(packageVersion("glmnet")))']
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout


@dataclass(frozen=True)
class Peer:
    """`power` says how the solver's own tolerance goes with the violation: as that power of it."""

    runner: Callable[[Workload, str, str], Run]
    choices: dict[str, tuple[str, ...]]  # its settings, for each penalty and loss; "tall" is least squares on many rows
    power: float = 1.0
    first_tol: float = 1.0  # times the target to that power
    exact: bool = False  # its tolerance is the violation itself, so there is nothing to search for
    compiles: bool = False
    ends_early: bool = False  # It ends a path where it sees fit, so we are timed again on the lambdas that it returns.
    most_entries: float = np.inf  # It needs a dense matrix, of no more than so many entries.

    def settings(self, work: Workload, penalty: str) -> tuple[str, ...]:
        if np.prod(work.X.shape) > self.most_entries:
            return ()
        is_tall = work.loss == "squared" and work.X.shape[0] > work.X.shape[1]
        return self.choices.get(f"{penalty} tall", ()) * is_tall or self.choices.get(f"{penalty} {work.loss}", ())


def _each(penalties: str, losses: str, *settings: str) -> dict[str, tuple[str, ...]]:
    return {f"{penalty} {loss}": settings for penalty in penalties.split() for loss in losses.split()}


_ALL = "squared logistic poisson multinomial cox outputs"
_PENALTIES = "l1 mcp scad l1-l2 top-k capped-l1 log-sum group multitask"
PEERS = {
    "jaxdca": Peer(_jaxdca, _each(_PENALTIES, _ALL, "default"), exact=True, compiles=True),
    "adelie": Peer(
        _adelie,
        # With several classes it only penalises a column's coefficients as a group.
        _each("l1 group multitask", "squared logistic poisson cox outputs", "1 thread", "2 threads")
        | _each("l1", "tall", "covariance"),
        power=2,
        first_tol=0.05,
    ),
    "glmnet": Peer(
        _glmnet,
        _each("l1 multitask", _ALL, "Newton")
        | _each("l1", "squared", "covariance", "naive")
        | _each("l1", "tall", "covariance"),
        power=2,
        first_tol=0.05,
    ),
    "scikit-learn": Peer(
        _sklearn,
        _each("l1 multitask", "squared outputs", "plain")
        | _each("l1", "tall", "gram")
        | _each("l1", "logistic multinomial", "saga"),
    ),
    "scikit-survival": Peer(_sksurv, _each("l1", "cox", "default"), power=2, first_tol=0.05),
    # Its logistic regression has no intercept.
    "celer": Peer(_celer, _each("l1 multitask", "squared outputs", "default")),
    "pycasso": Peer(
        _pycasso,
        _each("mcp scad", "squared logistic poisson multinomial", "default"),
        ends_early=True,
        most_entries=1e8,
    ),
    "skglm": Peer(
        _skglm,
        _each("l1 mcp scad", "squared", "AndersonCD")
        | _each("l1 mcp scad", "tall", "GramCD")
        | _each("l1 mcp scad", "logistic poisson", "ProxNewton")
        | _each("mcp scad", "logistic", "AndersonCD")  # its ProxNewton gets stuck on the first few lambdas
        | _each("l1", "cox", "ProxNewton")
        | _each("multitask", "outputs", "MultiTaskBCD")
        | _each("group", "squared", "GroupBCD")
        | _each("group", "logistic", "GroupProxNewton"),
        first_tol=0.9,
        exact=True,
        compiles=True,
    ),
}


def version(name: str) -> str:
    """Raises if the peer is not installed."""
    if name == "jaxdca":
        return importlib.import_module(name).__version__
    return _glmnet_version() if name == "glmnet" else importlib.metadata.version(name)
