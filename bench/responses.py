"""Random targets of each family, for the simulations."""

import numpy as np
import scipy.special


def draw_response(loss: str, u: np.ndarray, noise: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return targets for the linear predictors `u`. Only least squares uses the `noise`."""
    mean = np.exp(u)
    if loss == "cox":
        life = rng.exponential(1 / mean)
        censoring = rng.exponential(3, len(u))
        return np.column_stack([np.minimum(life, censoring), life <= censoring])
    return {
        "squared": lambda: u + noise,
        "logistic": lambda: u + rng.logistic(size=len(u)) > 0,
        "binomial": lambda: rng.binomial(5, scipy.special.expit(u)) / 5,
        "poisson": lambda: rng.poisson(mean),
        "negative-binomial": lambda: rng.poisson(rng.gamma(2, 2 * mean)),
        "gamma": lambda: rng.gamma(2, mean / 2),
        "tweedie": lambda: rng.gamma(2 * rng.poisson(2 * mean**0.5), mean**0.5 / 4),
    }[loss]()
