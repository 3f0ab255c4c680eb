"""The one judge of every solver's path. Plain NumPy: it shares no code with the library."""

import numpy as np
import scipy.special

from .data import Workload

GAMMA = 3.0


def judge(
    work: Workload, penalty: str, coef: np.ndarray, intercept: np.ndarray, free_intercept: bool = True
) -> tuple[np.ndarray, np.ndarray]:
    """For each lambda: the largest violation of optimality over lambda_max, and the objective."""
    lams, y, size = work.lams[: len(coef), None], work.y[:, None], abs(coef)
    u = work.X @ coef.T + intercept
    if work.loss == "squared":
        slope, loss = u - y, (u - y) ** 2 / 2
    else:
        slope, loss = scipy.special.expit(u) - y, np.logaddexp(0, u) - y * u
    gradient = (work.X.T @ slope).T / len(y)
    if penalty == "l1":
        push, value = lams, lams * size
    else:
        capped = np.minimum(size, GAMMA * lams)
        push, value = lams - capped / GAMMA, lams * capped - capped**2 / (2 * GAMMA)
    violation = np.where(coef == 0, np.maximum(abs(gradient) - lams, 0), abs(gradient + push * np.sign(coef)))
    worst = np.maximum(violation.max(axis=1), abs(slope.mean(axis=0)) * free_intercept)
    return worst / work.lams[0], loss.mean(axis=0) + value.sum(axis=1)
