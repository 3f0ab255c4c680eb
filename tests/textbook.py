"""Formulas and optimality checks in plain NumPy. They share no code with the library."""

import numpy as np
import scipy.optimize
import scipy.sparse
import scipy.special

LOG_LINK = "poisson", "gamma", "tweedie", "negative-binomial"
KINKED = "quantile", "hinge", "square-root"
DISPERSION, POWER, QUANTILE = 0.5, 1.5, 0.3


def needs(loss):
    """The keywords that make the loss the one of these formulas."""
    return {"negative-binomial": {"dispersion": DISPERSION}, "quantile": {"quantile": QUANTILE}}.get(loss, {})


def regression(seed=0, n=60, p=12, loss="squared"):
    """Correlated columns of unequal size, of which three matter."""
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, p)) + 0.5 * rng.standard_normal((n, 1))
    u = X[:, :3] @ np.array([0.9, -0.7, 0.5])[:p]
    y = {
        "squared": lambda: u + 0.5 * rng.standard_normal(n) + 1,
        "huber": lambda: u + rng.standard_t(2, n) + 1,
        "logistic": lambda: (u + rng.logistic(size=n) > 0).astype(float),
        "poisson": lambda: rng.poisson(np.exp(u / 2 + 0.5)).astype(float),
        "multinomial": lambda: np.argmax(np.outer(u, [-1, 0, 1]) + rng.gumbel(size=(n, 3)), axis=1),
        "binomial": lambda: rng.binomial(5, scipy.special.expit(u)) / 5,
        "gamma": lambda: rng.gamma(3, np.exp(u / 2)),
        "tweedie": lambda: rng.gamma(2 * rng.poisson(np.exp(u / 4)), np.exp(u / 4)),
        "negative-binomial": lambda: rng.poisson(rng.gamma(2, np.exp(u / 2))).astype(float),
        "cox": lambda: np.column_stack([np.ceil(8 * rng.exponential(np.exp(-u))), rng.random(n) < 0.7]),
        "outputs": lambda: np.outer(u, [1, -0.5, 0.2]) + 0.5 * rng.standard_normal((n, 3)) + [1, 0, -2],
    }[{"quantile": "huber", "hinge": "logistic", "square-root": "squared"}.get(loss, loss)]()
    return X * rng.uniform(0.5, 2, p), y


def risk_sets(y, w, strata=None, ties="efron"):
    """For each event: its row, how often it counts, and the weight of every row in its denominator."""
    start = y[:, 0] if y.shape[1] == 3 else np.full(len(y), -np.inf)
    stop, died, strata = y[:, -2], (y[:, -1] == 1) & (w > 0), np.zeros(len(y)) if strata is None else np.asarray(strata)
    for i in np.flatnonzero(died):
        tied = died & (stop == stop[i]) & (strata == strata[i])
        gone = tied * tied[:i].sum() / tied.sum() * (ties == "efron")
        at_risk = (start < stop[i]) & (stop[i] <= stop) & (strata == strata[i])
        yield i, w[tied].mean() if ties == "efron" else w[i], w * at_risk * (1 - gone)


def mean_loss(loss, u, y, w, strata=None, ties="efron"):
    """The loss over the total weight, and its gradient in `u`."""
    if loss != "cox":
        counted = np.where(w > 0, np.transpose(u), 0).T  # Nothing limits the predictor of a row without weight.
        value, slope = row_loss(loss, counted, y)
        return w @ value.reshape(len(w), -1).sum(axis=1) / w.sum(), (slope.T * w).T / w.sum()
    value, slope = -(w * y[:, -1]) @ u, -w * y[:, -1]
    for _, count, shares in risk_sets(y, w, strata, ties):
        logs = u[inside := shares > 0] + np.log(shares[inside])
        value += count * scipy.special.logsumexp(logs)
        slope[inside] += count * scipy.special.softmax(logs)
    return value / w.sum(), slope / w.sum()


def row_loss(loss, u, y, delta=1.345):
    """The loss of each row, and its derivative."""
    if loss == "multinomial":
        hot = np.eye(u.shape[1])[y.astype(int)]
        return scipy.special.logsumexp(u, axis=1) - (hot * u).sum(1), scipy.special.softmax(u, axis=1) - hot
    if loss in ("logistic", "binomial"):
        return np.logaddexp(0, u) - y * u, scipy.special.expit(u) - y
    if loss == "gamma":
        return y / np.exp(u) + u, 1 - y / np.exp(u)
    if loss == "tweedie":
        m = np.exp(u)
        return m ** (2 - POWER) / (2 - POWER) - y * m ** (1 - POWER) / (1 - POWER), (m - y) * m ** (1 - POWER)
    if loss == "negative-binomial":
        m = np.exp(u)
        return (y + 1 / DISPERSION) * np.log1p(DISPERSION * m) - y * u, (m - y) / (1 + DISPERSION * m)
    if loss == "poisson":
        return np.exp(u) - y * u, np.exp(u) - y
    if loss == "quantile":
        return np.maximum(QUANTILE * (y - u), (QUANTILE - 1) * (y - u)), np.where(u > y, 1 - QUANTILE, -QUANTILE)
    if loss == "hinge":
        sign = 2 * y - 1
        return np.maximum(1 - sign * u, 0), np.where(sign * u < 1, -sign, 0)
    if loss == "huber":
        return scipy.special.huber(delta, u - y), np.clip(u - y, -delta, delta)
    return (u - y) ** 2 / 2, u - y


def by_group(groups, *arrays):
    return ([array[groups == label] for array in arrays] for label in np.unique(groups))


def penalty_value(name, x, lam, groups=None):
    """With each penalty's default shape."""
    if groups is not None:
        return sum(penalty_value(name, np.linalg.norm(part), lam * part.size**0.5) for (part,) in by_group(groups, x))
    t = abs(x)
    if name == "l1-l2":
        return np.sum(lam * t) - np.linalg.norm(lam * t)
    if name == "mcp":
        return np.sum(np.where(t <= 3 * lam, lam * t - t**2 / 6, 1.5 * lam**2))
    if name == "scad":
        middle = (7.4 * lam * t - t**2 - lam**2) / 5.4
        return np.sum(np.where(t <= lam, lam * t, np.where(t <= 3.7 * lam, middle, 2.35 * lam**2)))
    return np.sum(lam * {"l1": t, "capped-l1": np.minimum(t, 1), "log-sum": np.log1p(t)}[name])


def penalty_slope(name, x, lam):
    """The derivative in `|x|`."""
    t = abs(x)
    if name == "l1-l2":
        return lam - lam**2 * t / (np.linalg.norm(lam * t) or 1)
    return {
        "l1": lam + 0 * t,
        "mcp": np.maximum(lam - t / 3, 0),
        "scad": np.where(t <= lam, lam, np.maximum(3.7 * lam - t, 0) / 2.7),
        "capped-l1": lam * (t <= 1),
        "log-sum": lam / (1 + t),
    }[name]


def group_violation(name, x, gradient, level):
    """The largest entry of the shortest vector in the subdifferential of one group."""
    if norm := np.linalg.norm(x):
        return np.max(abs(gradient + penalty_slope(name, norm, level) * x / norm))
    return np.max(abs(gradient)) * (1 - level / max(np.linalg.norm(gradient), level))


def violation(name, x, gradient, lam, lower=-np.inf, upper=np.inf, groups=None):
    """The steepest rate at which moving one entry, within the bounds, lowers the objective. Groups take no bounds."""
    if groups is not None:
        return max(group_violation(name, a, b, lam * a.size**0.5) for a, b in by_group(groups, x, gradient))
    slope = penalty_slope(name, x, lam)
    up = np.where(x < upper, gradient + np.where(x >= 0, slope, -slope), 0)
    down = np.where(x > lower, -gradient + np.where(x <= 0, slope, -slope), 0)
    return max(0, -up.min(), -down.min())


def check_path(
    path, X, y, *, loss="squared", penalty="mcp", l1_ratio=1.0, fit_intercept=True, standardize=True,
    sample_weight=None, offset=None, penalty_factor=None, bounds=None, strata=None, ties="efron", grouped=False,
    groups=None, **ignored,
):  # fmt: skip
    """For the keywords of `fit_path`: each lambda's largest violation, and its objective."""
    X = np.array(X.toarray() if scipy.sparse.issparse(X) else X, float)
    w = np.ones(len(y)) if sample_weight is None else np.asarray(sample_weight, float)
    given, w, y = w, w / w.sum(), np.asarray(y, float)
    mean = w @ X
    deviation = np.sqrt(w @ (X - mean) ** 2)
    per_column = (slice(None), None) if path.coef.ndim == 3 else slice(None)
    scale = (np.where(deviation > 1e-14 * abs(mean), deviation, 1) if standardize else np.ones(len(mean)))[per_column]
    factor = (np.ones(len(mean)) if penalty_factor is None else np.asarray(penalty_factor, float))[per_column]
    lower, upper = (np.broadcast_to(b, len(mean))[per_column] for b in bounds or (-np.inf, np.inf))
    lower, upper = (np.where(np.isinf(factor), 0, b) * scale for b in (lower, upper))
    factor, centre = np.where(np.isinf(factor), 0, factor), mean * fit_intercept
    violations, objectives = [], []
    for lam, coef, intercept in zip(path.lams, path.coef.astype(float), path.intercept, strict=True):
        u = (X - centre) @ coef + (intercept + centre @ coef) + (0 if offset is None else offset)
        value, slope = mean_loss(loss, u, y, given, strata, ties)
        beta, ridge, across = coef * scale, (1 - l1_ratio) * lam * factor, 0
        gradient, value = (X - centre).T @ slope / scale + ridge * beta, value + np.sum(ridge * beta**2) / 2
        if grouped:
            beta, gradient, across = along_rows(beta, gradient)
        level = l1_ratio * lam * (factor if groups is None else 1)
        found = violation(penalty, beta, gradient, level, lower, upper, groups)
        violations.append(max(found, across, np.max(abs(slope.sum(axis=0))) * (fit_intercept and standardize)))
        objectives.append(value + penalty_value(penalty, beta, level, groups))
    return np.array(violations), np.array(objectives)


def along_rows(beta, gradient):
    """Each row's norm and the gradient along it, or along the steepest way from 0; and the largest entry across.

    A violation is measured entry by entry, so one of a whole row may be larger by the root of its length.
    """
    norm = np.linalg.norm(beta, axis=1, keepdims=True)
    way = np.where(norm > 0, beta, -gradient)
    way /= np.linalg.norm(way, axis=1, keepdims=True) + 1e-300
    along = np.sum(gradient * way, axis=1, keepdims=True)
    return norm, along, np.max(abs(gradient - along * way))


def null_gradient(X, y, *, loss, sample_weight, standardize, fit_intercept, strata=None, **ignored):
    """The largest gradient entry of the intercept-only model."""
    X, y, w = X.astype(float), y.astype(float), sample_weight.astype(float) / sample_weight.sum()
    u = np.zeros((len(y), 3) if loss in ("multinomial", "outputs") else len(y))
    if fit_intercept and loss in ("multinomial", "outputs"):
        u += np.log(np.bincount(y.astype(int), w)) if loss == "multinomial" else w @ y
    elif fit_intercept and loss != "cox":
        reach = 30 if loss in ("logistic", "binomial", *LOG_LINK) else abs(y).max() + 1
        u += scipy.optimize.brentq(lambda c: w @ row_loss(loss, u + c, y)[1], -reach, reach)
    deviation = np.sqrt(w @ (X - w @ X) ** 2)
    return np.max(
        abs((X / np.where(standardize & (deviation > 0), deviation, 1)).T @ mean_loss(loss, u, y, w, strata)[1])
    )


def assert_certified(path, X, y, tol=1e-6, scale=None, **options):
    """`scale` is the largest gradient entry at the null model; by default it is read off the grid."""
    violations, objectives = check_path(path, X, y, **options)
    assert path.converged.all(), path
    assert violations.max() <= tol * (scale or path.lams.max() * options.get("l1_ratio", 1))
    np.testing.assert_allclose(path.objective, objectives, rtol=max(tol / 10, 1e-9), atol=1e-12)


def spdcae(f, gradient, lam, x, steps, *, L, grow, shrink, metric, nonnegative=False):
    """Algorithm 1 with the paper's settings and the l1-l2 penalty, line by line. Yields each iterate."""
    before, theta, squares = x, 0.0, 0.0
    for k in range(1, steps + 1):
        subgradient, last_L = lam * x / np.linalg.norm(x), L
        L = max(L * shrink, 1e-10) if k > 1 and k % 5 else L
        while True:
            new_theta = (1 + np.sqrt(1 + 4 * theta**2 * (L / last_L if shrink < 1 else 1))) / 2
            y = x + max(theta - 1, 0) / new_theta * (x - before)
            y = np.maximum(y, 0) if nonnegative else y
            g, gamma = gradient(y), np.sqrt(1 + 1e13 / (k + 1) ** 2)
            D = np.clip(metric(y, squares + g**2), 1 / gamma, gamma)
            v = y - (g - subgradient) / (L * D)
            new = np.sign(v) * np.maximum(abs(v) - lam / (L * D), 0)
            new = np.maximum(new, 0) if nonnegative else new
            if grow is None or f(new) <= f(y) + g @ (new - y) + L / 2 * D @ (new - y) ** 2:
                break
            L *= grow
        theta = 1.0 if k % 200 == 0 or (new - x) @ (y - new) > 0 else new_theta
        before, x, squares = x, new, squares + g**2
        yield x
