"""The one judge of every solver's path. Plain NumPy: it shares no code with the library."""

import numpy as np
import scipy.special

from .data import GROUP_SIZE, OUTPUTS, Workload, cox_terms

GAMMA = 3.0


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
    size = abs(coef)
    if name == "mcp":
        capped = np.minimum(size, GAMMA * lams)
        push, value = lams - capped / GAMMA, np.sum(lams * capped - capped**2 / (2 * GAMMA), axis=1)
    else:
        norm = np.linalg.norm(coef, axis=1, keepdims=True)
        less = lams * (name == "l1-l2")
        push, value = lams - less * size / (norm + 1e-300), np.sum(lams * size, axis=1) - (less * norm)[:, 0]
    return np.where(coef == 0, np.maximum(abs(gradient) - lams, 0), abs(gradient + push * np.sign(coef))), value
