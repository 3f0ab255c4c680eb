"""One instance of every penalty and constraint on six entries, with its textbook formula."""

import jax.numpy as jnp
import numpy as np

from jaxdca import constraints, penalties

from .textbook import penalty_value

GROUPS = np.array([0, 1, 0, 2, 2, 0])
FACTOR = np.array([1.0, 0.5, 1.0, 0.0, 0.0, 1.0])


def _by_group(name):
    return lambda x, lam: penalty_value(name, x, lam, GROUPS)


def _entrywise(name):
    return lambda x, lam: penalty_value(name, x, lam)


def soft(v, step):
    return jnp.sign(v) * jnp.maximum(abs(v) - step, 0)


# name: (a function of lam and keywords that makes the penalty, its value as a function of x and lam)
PENALTIES = {
    "L1": (penalties.L1, _entrywise("l1")),
    "L1MinusL2": (penalties.L1MinusL2, _entrywise("l1-l2")),
    "MCP": (penalties.MCP, _entrywise("mcp")),
    "SCAD": (penalties.SCAD, _entrywise("scad")),
    "CappedL1": (penalties.CappedL1, _entrywise("capped-l1")),
    "LogSum": (penalties.LogSum, _entrywise("log-sum")),
    "TopK": (lambda lam, **kw: penalties.TopK(lam, 2, **kw), lambda x, lam: np.sort(lam * abs(x))[:-2].sum()),
    "GroupLasso": (lambda lam, **kw: penalties.GroupLasso(lam, GROUPS, **kw), _by_group("l1")),
    "GroupMCP": (lambda lam, **kw: penalties.GroupMCP(lam, GROUPS, **kw), _by_group("mcp")),
    "GroupSCAD": (lambda lam, **kw: penalties.GroupSCAD(lam, GROUPS, **kw), _by_group("scad")),
    "TotalVariation": (penalties.TotalVariation, lambda x, lam: penalty_value("l1", np.diff(x), lam)),
    "TotalVariationMCP": (penalties.TotalVariationMCP, lambda x, lam: penalty_value("mcp", np.diff(x), lam)),
    "Custom": (
        lambda lam: penalties.Custom(lambda x: abs(x).sum(), soft, jnp.linalg.norm, lam=lam, separable=True),
        _entrywise("l1-l2"),
    ),
}

CONSTRAINTS = {
    "None": None,
    "NonNegative": constraints.NonNegative(),
    "Box": constraints.Box(-0.3, 0.6),
    "Simplex": constraints.Simplex(),
}


def is_exact(penalty, constraint):
    """The combinations that the manual promises."""
    if penalty.startswith("Group"):
        return constraint in ("None", "NonNegative")
    return constraint != "Simplex" or not penalty.startswith(("Total", "Custom"))


SHAPE = (4, 3)


def jump_sizes(x, axes=None, isotropic=True):
    jumps = [abs(np.diff(x, axis=a, append=np.take(x, [-1], a))) for a in (range(x.ndim) if axes is None else axes)]
    return np.linalg.norm(jumps, axis=0).ravel() if isotropic else np.ravel(jumps)


def _spectral(name):
    make, value = PENALTIES[name]
    return lambda lam, **kw: penalties.Spectral(make(lam, **kw)), lambda x, lam: value(np.linalg.svdvals(x), lam)


def _isotropic(kind, name):
    return lambda lam, **kw: kind(lam, isotropic=True, **kw), lambda x, lam: penalty_value(name, jump_sizes(x), lam)


ENTRYWISE = ["L1", "L1MinusL2", "MCP", "SCAD", "CappedL1", "LogSum", "TopK"]
# As `PENALTIES`, for a real or complex matrix.
ON_MATRICES = {
    **{f"Spectral {name}": _spectral(name) for name in ENTRYWISE},
    "TotalVariation isotropic": _isotropic(penalties.TotalVariation, "l1"),
    "TotalVariationMCP isotropic": _isotropic(penalties.TotalVariationMCP, "mcp"),
}
