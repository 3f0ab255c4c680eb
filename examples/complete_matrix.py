"""Complete a low-rank matrix from a few of its entries: `python -m examples.complete_matrix`."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxdca
from jaxdca import penalties

from .pictures import relative_error, show

PENALTIES = {"nuclear norm": penalties.L1(), "spectral MCP": penalties.MCP(gamma=10)}


def problem(share: float, seed: int = 0, size: int = 60, rank: int = 4) -> tuple[np.ndarray, np.ndarray]:
    """A matrix, and which of its entries are seen."""
    rng = np.random.default_rng(seed)
    return rng.standard_normal((size, rank)) @ rng.standard_normal((rank, size)), rng.random((size, size)) < share


def recover(truth: np.ndarray, seen: np.ndarray, name: str) -> jax.Array:
    known = np.where(seen, truth, 0)

    def loss(X: jax.Array) -> jax.Array:
        return jnp.sum((seen * X - known) ** 2) / 2

    # At the first lambda the solution is 0. Coming down from there, the strongest directions enter first.
    lams = np.linalg.norm(known, 2) * np.geomspace(1, 1e-3, 15)
    path = jaxdca.solve_path(loss, penalties.Spectral(PENALTIES[name]), lams, jnp.zeros(truth.shape), batch_size=1)
    return path.x[-1]


def main(file: str = "completion.png") -> dict[str, float]:
    """Returns the error under each penalty."""
    truth, seen = problem(share=0.25)
    found = {name: recover(truth, seen, name) for name in PENALTIES}
    show(file, truth, {"25% of the entries": np.where(seen, truth, np.nan)}, found, differences=True)
    return {name: relative_error(X, truth) for name, X in found.items()}


if __name__ == "__main__":
    print(main())
