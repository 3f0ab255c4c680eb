"""Split some entries of a matrix into a low-rank part and gross errors: `python -m examples.robust_pca`."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxdca
from jaxdca import penalties

from .pictures import relative_error, show

PENALTIES = {"nuclear norm and l1": penalties.L1, "MCP on both": lambda lam: penalties.MCP(lam, gamma=10)}


def problem(share: float, seed: int = 0, size: int = 60, rank: int = 4) -> tuple[np.ndarray, np.ndarray]:
    """A low-rank matrix; and it again with a tenth of its entries spoilt, and NaN in all but a `share`."""
    rng = np.random.default_rng(seed)
    truth = rng.standard_normal((size, rank)) @ rng.standard_normal((rank, size))
    spoilt = truth + (rng.random(truth.shape) < 0.1) * rng.uniform(-10, 10, truth.shape)
    return truth, np.where(rng.random(truth.shape) < share, spoilt, np.nan)


def recover(truth: np.ndarray, data: np.ndarray, name: str) -> jax.Array:
    seen, known = ~np.isnan(data), np.nan_to_num(data)

    def loss(x: dict[str, jax.Array]) -> jax.Array:
        return jnp.sum((seen * (x["low rank"] + x["errors"]) - known) ** 2) / 2

    # The path multiplies both strengths. Their ratio is 1 over the root of the entries seen in a row.
    make, ratio = PENALTIES[name], 1 / np.sqrt(seen.mean() * len(data))
    penalty = {"low rank": penalties.Spectral(make(1.0)), "errors": make(ratio)}
    lams, start = np.linalg.norm(known, 2) * np.geomspace(1, 1e-3, 15), dict.fromkeys(penalty, jnp.zeros(data.shape))
    return jaxdca.solve_path(loss, penalty, lams, start, batch_size=1).x["low rank"][-1]


def main(file: str = "robust.png") -> dict[str, float]:
    """Returns the error of the low-rank part under each penalty."""
    truth, data = problem(share=0.5)
    found = {name: recover(truth, data, name) for name in PENALTIES}
    show(file, truth, {"half the entries, a tenth spoilt": data}, found, differences=True)
    return {name: relative_error(X, truth) for name, X in found.items()}


if __name__ == "__main__":
    print(main())
