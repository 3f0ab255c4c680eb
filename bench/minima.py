"""How often each search reaches the lowest minimum of MCP, on problems small enough to try every support."""

import argparse
import functools

import numpy as np

import jaxdca

from .common import RESULTS, in_turns, report, table

GAMMA, PLACES = 3.0, np.arange(5, 100, 10)  # on the default grid
SEARCHES = "path", "thorough"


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


def main() -> None:
    from matplotlib.figure import Figure

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=60)
    excess: dict[str, list[np.ndarray]] = {}
    costs = []
    for seed in range(parser.parse_args().problems):
        fit = functools.partial(jaxdca.fit_path, *(problem := instance(seed)))
        least = lowest(*problem, lams := fit().lams[PLACES])
        for search in SEARCHES:
            alone = np.concatenate([fit(lams=lam, search=search).objective for lam in lams])
            for grid, objective in ("100 lambdas", fit(search=search).objective[PLACES]), ("one lambda", alone):
                excess.setdefault(f"{search}, {grid}", []).append(objective / least - 1)
        costs.append(np.divide(*in_turns(*(functools.partial(fit, search=s) for s in SEARCHES[::-1]), turns=3)))
    figure, rows = Figure(figsize=(6.5, 4), layout="constrained"), []
    ax = figure.add_subplot()
    for label, found in sorted(excess.items()):
        reached = np.array(found) <= 1e-7
        rows.append([label, f"{reached.mean():.1%}", f"{np.mean(found):.2%}", f"{np.max(found):.1%}"])
        ax.semilogx(lams / fit().lams[0], 100 * reached.mean(axis=0), "o-" if "100" in label else "o:", label=label)
    ax.set(xlabel="lambda over lambda_max", ylabel="problems at the lowest minimum, %")
    ax.invert_xaxis()
    ax.legend()
    below = sum(np.sum(np.array(found) < -1e-7) for found in excess.values())
    text = f"\n{below} fits were below the enumeration. The thorough search took {np.median(costs):.1f} default paths "
    text += f"in the median, and at most {max(costs):.1f}.\n"
    report("minima", table(["search", "at the lowest minimum", "mean excess", "largest excess"], rows) + text)
    figure.savefig(RESULTS / "minima.png", dpi=100)


if __name__ == "__main__":
    main()
