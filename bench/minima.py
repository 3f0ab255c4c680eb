"""How often each search reaches the lowest minimum of MCP, on problems small enough to try every support."""

import numpy as np

GAMMA = 3.0


def instance(seed: int) -> tuple[np.ndarray, np.ndarray]:
    """12 to 16 standardised columns, correlated 0.5 to 0.9 with their neighbours or with all others."""
    rng = np.random.default_rng(seed)
    p, n, rho = 12 + seed % 5, rng.choice([20, 30, 50, 100]), rng.choice([0.5, 0.7, 0.8, 0.9])
    apart = abs(np.arange(p) - np.arange(p)[:, None])
    X = rng.standard_normal((n, p)) @ np.linalg.cholesky(rho ** (apart if seed % 2 else apart > 0)).T
    X = (X - X.mean(axis=0)) / X.std(axis=0)
    k = rng.integers(3, 7)
    y = X[:, rng.choice(p, k, replace=False)] @ rng.choice([-1.5, -1, 1, 1.5], k) + rng.standard_normal(n)
    return X, y - y.mean()


def lowest(X: np.ndarray, y: np.ndarray, lams: np.ndarray) -> np.ndarray:
    """The least objective that coordinate descent reaches from least squares on each of the `2^p` supports.

    After each of the first sweeps, the worse half of the starts is left behind.
    """
    (n, p), found = X.shape, []
    gram, pull = X.T @ X / n, X.T @ y / n
    masks = np.arange(2**p)[:, None] >> np.arange(p) & 1
    systems = gram * masks[:, None] * masks[:, :, None] + np.eye(p) * (1 - masks[:, None])
    starts = np.linalg.solve(systems, (pull * masks)[..., None])[..., 0].T
    for lam in lams:

        def objective(x: np.ndarray) -> np.ndarray:
            t = np.minimum(abs(x), GAMMA * lam)
            return y @ y / n / 2 + np.sum(x * (gram @ x / 2 - pull[:, None]) + lam * t - t**2 / (2 * GAMMA), axis=0)

        x, before = starts.copy(), np.inf
        for _ in range(5000):
            for j in range(p):
                z = x[j] + pull[j] - gram[j] @ x
                x[j] = np.where(abs(z) > GAMMA * lam, z, np.sign(z) * np.maximum(abs(z) - lam, 0) / (1 - 1 / GAMMA))
            values = objective(x)
            x = np.ascontiguousarray(x[:, np.argsort(values)[: max(len(values) // 2, 512)]])
            if len(values) == 512 and before - np.sort(values)[:16].sum() < 1e-11:
                break
            before = np.sort(values)[:16].sum()
        found.append(values.min())
    return np.array(found)
