"""The one judge of every solver's path. Plain NumPy: it shares no code with the library."""

import numpy as np
import scipy.special

from .data import GROUP_SIZE, OUTPUTS, Workload, cox_terms

GAMMA = 3.0
SCAD_GAMMA = 3.7
TOP = 10  # The k of top-k.
KNEE = 0.1  # The theta of capped l1, and the eps of log-sum.


def judge(
    work: Workload, penalty: str, coef: np.ndarray, intercept: np.ndarray, free_intercept: bool = True
) -> tuple[np.ndarray, np.ndarray]:
    """For each lambda: the largest violation of optimality over lambda_max, and the objective."""
    lams, y, (n, p) = work.lams[: len(coef), None], work.targets, work.X.shape
    # Below, the axes of `u` and `slope` are rows, lambdas and outputs.
    by_column = coef.reshape(len(coef), p, -1).transpose(1, 0, 2).reshape(p, -1)
    u, y = (work.X @ by_column).reshape(n, len(coef), -1) + intercept.reshape(len(coef), -1), y.reshape(n, 1, -1)
    slope, loss = _LOSSES[work.loss](u, y)
    gradient = (work.X.T @ slope.reshape(n, -1)).reshape(p, len(coef), -1).transpose(1, 0, 2) / n
    violation, value = _penalty(penalty, lams, coef.reshape(len(coef), -1), gradient.reshape(len(coef), -1))
    worst = np.maximum(violation.max(axis=1), abs(slope.mean(axis=0)).max(axis=1) * free_intercept)
    return worst / work.lams[0], loss.sum(axis=2).mean(axis=0) + value


_LOSSES = {
    "squared": lambda u, y: (u - y, (u - y) ** 2 / 2),
    "logistic": lambda u, y: (scipy.special.expit(u) - y, np.logaddexp(0, u) - y * u),
    "poisson": lambda u, y: (np.exp(u) - y, np.exp(u) - y * u),
    "outputs": lambda u, y: (u - y, (u - y) ** 2 / 2),
    "cox": lambda u, y: [each[..., None] for each in cox_terms(u[..., 0], y[:, 0])],
    "multinomial": lambda u, y: (scipy.special.softmax(u, axis=2) - y, -y * scipy.special.log_softmax(u, axis=2)),
}


def _penalty(name: str, lams: np.ndarray, coef: np.ndarray, gradient: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The violation of each coefficient, and the value of each fit."""
    if name in ("group", "multitask"):
        length, weight = (GROUP_SIZE, GROUP_SIZE**0.5) if name == "group" else (OUTPUTS, 1)
        level, (coef, gradient) = weight * lams[..., None], np.reshape([coef, gradient], (2, len(lams), -1, length))
        size, pull = np.linalg.norm([coef, gradient], axis=-1, keepdims=True)
        force = np.where(size > 0, level * coef / (size + 1e-300), -gradient * np.minimum(level / (pull + 1e-300), 1))
        return abs(gradient + force).reshape(len(lams), -1), np.sum(level * size, axis=(1, 2))
    level, push, value = _ENTRYWISE[name](lams, abs(coef))
    violation = np.where(coef == 0, np.maximum(abs(gradient) - level, 0), abs(gradient + push * np.sign(coef)))
    return violation, value.sum(axis=1)


# Each of these takes the lambdas and the sizes of the coefficients. It returns the penalty's slope at 0, its slope at
# those sizes, and terms that add up to its value.
Terms = tuple[np.ndarray, np.ndarray, np.ndarray]


def _mcp(lams: np.ndarray, size: np.ndarray) -> Terms:
    capped = np.minimum(size, GAMMA * lams)
    return lams, lams - capped / GAMMA, lams * capped - capped**2 / (2 * GAMMA)


def _scad(lams: np.ndarray, size: np.ndarray) -> Terms:
    capped = np.minimum(size, SCAD_GAMMA * lams)
    beyond = np.maximum(capped - lams, 0)
    return lams, lams - beyond / (SCAD_GAMMA - 1), lams * capped - beyond**2 / (2 * (SCAD_GAMMA - 1))


def _l1_minus_l2(lams: np.ndarray, size: np.ndarray) -> Terms:
    slope = lams * (1 - size / (np.linalg.norm(size, axis=1, keepdims=True) + 1e-300))
    return lams, slope, slope * size


def _top_k(lams: np.ndarray, size: np.ndarray) -> Terms:
    rank = np.argsort(np.argsort(-size, axis=1), axis=1)
    slope = np.where(rank < TOP, 0, lams)
    has_free_places = np.count_nonzero(size, axis=1)[:, None] < TOP
    return np.where(has_free_places, 0, lams), slope, slope * size


_ENTRYWISE = {
    "l1": lambda lams, size: (lams, lams, lams * size),
    "mcp": _mcp,
    "scad": _scad,
    "l1-l2": _l1_minus_l2,
    "top-k": _top_k,
    "capped-l1": lambda lams, size: (lams, lams * (size <= KNEE), lams * np.minimum(size, KNEE)),
    "log-sum": lambda lams, size: (lams, lams / (1 + size / KNEE), lams * KNEE * np.log1p(size / KNEE)),
}
