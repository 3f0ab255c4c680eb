"""Random problems with constraints, kinks and sums of penalties, checked by CVXPY. It fails on a false certificate.

A point is right if it is feasible and no point nearby lowers the Lagrangian: the objective with `h` linearised, plus
the reported multipliers times their linear constraints. That checks the stationarity and the multipliers at once.
"""

import argparse
import functools
import multiprocessing
import sys
import warnings
from collections import Counter, defaultdict
from typing import Any, NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

import jaxdca
from jaxdca import constraints, penalties
from jaxdca.regression.table.response import LOSSES
from jaxdca.tracing.process import double_precision
from tests import textbook

from .common import report, table

FAMILIES = "squared", "quantile", "logistic", "hinge", "function", "square-root", "none"
PENALTIES = (
    "l1", "group", "variation", "mcp", "l1 + variation", "second differences", "sparse group", "l1-l2", "none",
    "mcp of differences", "nuclear", "l1 + group", "ridge",
)  # fmt: skip
CONSTRAINTS = "equalities", "box", "none", "simplex", "inequalities", "ball", "half-space", "all"
ON_TABLES = "l1", "mcp", "sparse group", "group", "l1-l2", "l1 + variation", "ridge"
# What a certified point may be off by, relative to the objective or to what a constraint's row can reach.
ALLOWED = {np.float64: 1e-6, np.float32: 1e-3}


class Kind(NamedTuple):
    """Problems that share a compiled program. Those `on_table` go through `fit_path`."""

    loss: str
    penalty: str
    constraint: str
    shape: tuple[int, int]
    dtype: type
    on_table: bool = False


def kinds(count: int) -> list[Kind]:
    """The lengths of the lists have no common factor, so each entry meets more and more of the others."""
    found = []
    for i in range(count):
        names = (each[i % len(each)] for each in (FAMILIES, PENALTIES, CONSTRAINTS))
        found.append(Kind(*names, (20, 36) if i % 3 == 1 else (60, 12), np.float32 if i % 5 in (1, 3) else np.float64))
    for i in range(count // 4):
        loss = (*textbook.KINKED, "logistic")[i % 4]
        penalty = "group" if loss == "logistic" else ON_TABLES[i % len(ON_TABLES)]
        box = "box" if loss == "logistic" or i % 5 == 2 else "none"
        found.append(Kind(loss, penalty, box, (40, 150) if i % 3 == 0 else (60, 12), np.float64, True))
    return found


class Case:
    """A random problem. Its columns and its solution have sizes over many decades, and some columns are duplicates."""

    def __init__(self, kind: Kind, seed: int) -> None:
        self.kind = kind
        rng = np.random.default_rng([seed, 2])
        n, p = kind.shape
        family = "squared" if kind.loss in ("function", "none") else kind.loss
        X, y = textbook.regression(seed, n, p, family)
        X[:, -1] = X[:, 0] if seed % 4 == 3 else X[:, -1]
        has_labels = family in ("logistic", "hinge")
        of_y = 1 if has_labels else 10 ** rng.uniform(-3, 3)
        # The concavity of MCP is fixed, so its columns keep their size.
        of_X = 1 if "mcp" in kind.penalty else 10 ** rng.uniform(-2, 2)
        X *= of_X * 10 ** (rng.choice([0, 1]) * rng.uniform(-1, 1, p))
        y = np.round(y) if seed % 3 == 2 else y  # Rows then tie at their kinks.
        self.size = of_y / of_X
        self.X = self._rounded(X)
        self.y = self._rounded(of_y * y)
        self.weights = np.ones(n) if seed % 2 else np.maximum(rng.integers(0, 4, n), np.arange(n) < 8).astype(float)
        self.lam = float(self._rounded(of_X * (of_y if family == "squared" else 1) * 10 ** rng.uniform(-2.3, -0.7)))
        self.groups = np.arange(p) // 3
        self.D = np.diff(np.eye(p), 2 if kind.penalty == "second differences" else 1, axis=0)
        # One point meets all the constraints, with room to spare in the inequalities.
        self.A = self._rounded(rng.standard_normal((5, p)) * 10 ** rng.uniform(-2, 2, (5, 1)))
        image = self.A @ (self.size * rng.uniform(-0.2, 0.3, p))
        room = 0.1 * self.size * np.linalg.norm(self.A, axis=1) * (kind.constraint != "equalities")
        self.lower = self._rounded(image - room * np.array([0, 1, 1, 1, 1]))
        self.upper = self._rounded(image + room * np.array([0, 1, 1, 1, 1]))
        if kind.constraint != "equalities":
            self.lower[1] = -np.inf
            self.upper[2] = np.inf
        self.radius = float(self._rounded(0.2 * p**0.5 * self.size))
        self.box = tuple(self._rounded(self.size * np.array([-0.3, 0.6])).tolist())

    def _rounded(self, values: Any) -> np.ndarray:
        return np.asarray(values, self.kind.dtype).astype(float)

    def has(self, constraint: str) -> bool:
        return self.kind.constraint == constraint or (self.kind.constraint == "all" and constraint in ("box", "ball"))

    @property
    def is_linear(self) -> bool:
        return self.kind.constraint in ("equalities", "inequalities", "all")

    # As jaxdca states it

    def loss(self) -> Any:
        X, y, weights = (each.astype(self.kind.dtype) for each in (self.X, self.y, self.weights))
        if self.kind.loss in ("function", "none"):
            return None if self.kind.loss == "none" else lambda x: weights @ (X @ x - y) ** 2 / (2 * jnp.sum(weights))
        return LOSSES[self.kind.loss](X, y, sample_weight=weights, **textbook.needs(self.kind.loss))

    def penalty(self, lam: float) -> Any:
        return {
            "none": lambda: None,
            "l1": lambda: penalties.L1(lam),
            "ridge": lambda: penalties.L1(lam, l1_ratio=0.5),
            "mcp": lambda: penalties.MCP(lam),
            "l1-l2": lambda: penalties.L1MinusL2(lam),
            "group": lambda: penalties.GroupLasso(lam, self.groups),
            "sparse group": lambda: penalties.SparseGroupLasso(lam, self.groups, 0.5),
            "l1 + group": lambda: penalties.L1(lam / 2) + penalties.GroupLasso(lam / 2, self.groups),
            "variation": lambda: penalties.TotalVariation(lam),
            "l1 + variation": lambda: penalties.L1(lam) + penalties.TotalVariation(lam),
            "second differences": lambda: penalties.Analysis(scipy.sparse.csr_array(self.D), penalties.L1(lam)),
            "mcp of differences": lambda: penalties.Analysis(jnp.diff, penalties.MCP(lam)),
            "nuclear": lambda: penalties.Analysis(lambda x: x.reshape(3, -1), penalties.Spectral(penalties.L1(lam))),
        }[self.kind.penalty]()

    def constraints(self) -> list[Any]:
        normal = self.A[0].astype(self.kind.dtype)
        bound = np.array([-self.size * np.linalg.norm(normal)], self.kind.dtype)
        A = scipy.sparse.csr_array(self.A) if self.has("inequalities") else self.A
        named = {
            "box": constraints.Box(*self.box),
            "simplex": constraints.Simplex(total=self.radius),
            "ball": constraints.Ball(self.radius),
            "half-space": constraints.Projection(
                lambda x: x - normal * jnp.maximum(normal @ x - bound, 0) / jnp.sum(normal**2)
            ),
        }
        linear = [constraints.Linear(A, self.lower, self.upper)] if self.is_linear else []
        return [each for name, each in named.items() if self.has(name)] + linear

    # As CVXPY states it

    def convex_loss(self, u: Any) -> Any:
        shares = self.weights / self.weights.sum()
        r = self.y - u
        if self.kind.loss == "quantile":
            return shares @ cp.maximum(textbook.QUANTILE * r, (textbook.QUANTILE - 1) * r)
        if self.kind.loss in ("logistic", "hinge"):
            margin = cp.multiply(2 * self.y - 1, u)
            return shares @ (cp.pos(1 - margin) if self.kind.loss == "hinge" else cp.logistic(-margin))
        root = cp.multiply(np.sqrt(shares), r)
        return {"square-root": cp.norm(root), "none": cp.Constant(0)}.get(self.kind.loss, cp.sum_squares(root) / 2)

    def convex_penalty(self, z: Any, x: np.ndarray, lam: float) -> Any:
        """Return `g` less the tangent of `h` at x, up to a constant."""
        name = self.kind.penalty
        if "mcp" in name or name == "l1-l2":
            K = self.D if name == "mcp of differences" else np.eye(len(x))
            bend = lam - textbook.penalty_slope(name.split()[0], K @ x, lam)
            return lam * cp.norm1(K @ z) - (bend * np.sign(K @ x)) @ K @ (z - x)
        by_group = 3**0.5 * cp.sum(cp.norm(cp.reshape(z, (-1, 3), order="C"), axis=1))
        forms = {
            "none": cp.Constant(0),
            "l1": cp.norm1(z),
            "ridge": cp.norm1(z) / 2 + cp.sum_squares(z) / 4,
            "group": by_group,
            **dict.fromkeys(("sparse group", "l1 + group"), (cp.norm1(z) + by_group) / 2),
            **dict.fromkeys(("variation", "second differences"), cp.norm1(self.D @ z)),
            "l1 + variation": cp.norm1(z) + cp.norm1(self.D @ z),
            "nuclear": cp.normNuc(cp.reshape(z, (3, -1), order="C")),
        }
        return lam * forms[name]

    def sets(self, z: Any) -> list[Any]:
        """Return the constraints but for the linear ones, in units of `size`."""
        normal = self.A[0] / np.linalg.norm(self.A[0])
        named = {
            "box": [z / self.size >= self.box[0] / self.size, z / self.size <= self.box[1] / self.size],
            "simplex": [z / self.size >= 0, cp.sum(z) / self.size == self.radius / self.size],
            "ball": [cp.norm(z / self.size) <= self.radius / self.size],
            "half-space": [normal @ z / self.size <= -1],
        }
        return [each for name, some in named.items() if self.has(name) for each in some]

    def error(self, x: np.ndarray, lam: float, multipliers: Any = None, intercept: float | None = None) -> float:
        """Return the larger of the infeasibility and of what CVXPY can gain on the Lagrangian. Both are relative."""
        reach = max(abs(x).max(), 0.1 * self.size)
        move = cp.Variable(len(x) + 1)
        z = x + reach * move[:-1]
        u = self.X @ z + (0 if intercept is None else intercept + reach * np.std(self.X) * move[-1])
        value = self.convex_loss(u) + self.convex_penalty(z, x, lam)
        move.value = np.zeros(move.shape)
        here = value.value
        scale = abs(here) + 0.1 * self.convex_loss(np.zeros(len(self.y))).value + lam * reach
        errors = [np.max(each.violation()) * self.size / reach for each in self.sets(z)]
        if self.is_linear:
            image = self.A @ x
            beyond = np.maximum(self.lower - image, image - self.upper)
            errors.append(np.max(beyond / np.linalg.norm(self.A, axis=1)) / reach)
            bounds = np.where(multipliers > 0, self.upper, np.where(multipliers < 0, self.lower, 0))
            if not np.isfinite(bounds).all():
                return np.inf
            value += multipliers @ (self.A @ z - bounds)
        problem = cp.Problem(cp.Minimize(value / scale), [*self.sets(z), cp.abs(move) <= 0.1])
        try:
            problem.solve("CLARABEL")
        except cp.SolverError:  # Interior points can break down on a degenerate problem.
            problem.solve("SCS", eps=1e-9)
        return float(max([here / scale - problem.value, *errors]))


def _solved(case: Case) -> list[tuple[int, float]]:
    """Return the status and the error of each fit."""
    kind = case.kind
    if not kind.on_table:
        start = np.zeros(kind.shape[1], kind.dtype)
        found = jax.device_get(jaxdca.solve(case.loss(), case.penalty(case.lam), start, constraint=case.constraints()))
        multipliers = np.asarray(found.multipliers[0], float) if case.is_linear else None
        is_usable = np.isfinite(found.objective)
        return [(int(found.status), case.error(found.x.astype(float), case.lam, multipliers) if is_usable else np.nan)]
    options = {"loss": kind.loss, "sample_weight": case.weights, **textbook.needs(kind.loss)}
    options |= {"bounds": case.box if case.has("box") else None, "standardize": False, "tol": 1e-8}
    path = jaxdca.fit_path(case.X, case.y, penalty=case.penalty(1.0), n_lams=4, lam_ratio=0.05, **options)
    fits = zip(path.status.tolist(), path.coef, path.lams, path.intercept, strict=True)
    return [(status, case.error(coef, lam, intercept=intercept)) for status, coef, lam, intercept in fits]


def check(kind: Kind, per_kind: int) -> Counter[Any]:
    """Count the statuses and the false certificates."""
    counts = Counter[Any]()
    for seed in range(per_kind):
        with double_precision(), warnings.catch_warnings(action="ignore"):
            fits = _solved(Case(kind, seed))
        for status, error in fits:
            is_false = status == 0 and not error <= ALLOWED[kind.dtype]
            counts.update(["fits", status, *(["false certificate"] if is_false else [])])
            if status or is_false:
                print(*kind, seed, jaxdca.Status(status).label, f"{error:.1e}", file=sys.stderr, flush=True)
    return counts


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kinds", type=int, default=56, help="kinds for solve; fit_path gets a quarter as many")
    parser.add_argument("--per-kind", type=int, default=12, help="problems of each kind")
    args = parser.parse_args()
    chosen = kinds(args.kinds)
    counts: dict[tuple[str, str], Counter[Any]] = defaultdict(Counter)
    # One process could not hold all the compiled programs.
    with multiprocessing.get_context("spawn").Pool(2, maxtasksperchild=12) as pool:
        results = pool.imap(functools.partial(check, per_kind=args.per_kind), chosen)
        for kind, found in zip(chosen, results, strict=True):
            counts["`fit_path`" if kind.on_table else "`solve`", kind.dtype.__name__].update(found)
    columns = ["fits", *list(jaxdca.Status)[:5], jaxdca.Status.INFEASIBLE, "false certificate"]
    rows = [[*key, *(found[column] for column in columns)] for key, found in sorted(counts.items())]
    report("sweep_multipliers", table(["level", "dtype", *(getattr(c, "label", c) for c in columns)], rows))
    sys.exit(any(found["false certificate"] for found in counts.values()))


if __name__ == "__main__":
    main()
