"""Recover an image from a part of its Fourier coefficients: `python -m examples.fourier_sampling`."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxdca
from jaxdca import constraints, losses, penalties

from .pictures import relative_error, show

PENALTIES = {
    "total variation": penalties.TotalVariation(isotropic=True),
    "its MCP": penalties.TotalVariationMCP(gamma=30, isotropic=True),
}


def problem(share: float, seed: int = 0, size: int = 64) -> tuple[np.ndarray, np.ndarray]:
    """An image of ellipses, and which of its frequencies are measured: at random, but mostly low ones."""
    rng, (i, j) = np.random.default_rng(seed), np.indices((size, size)) / size - 0.5
    truth = 0.3 * (np.hypot(i / 0.45, j / 0.38) < 1)
    for a, b, high, wide, shade in rng.uniform([-0.22, -0.22, 0.04, 0.04, 0.1], [0.22, 0.22, 0.14, 0.14, 0.35], (7, 5)):
        truth += shade * (np.hypot((i - a) / high, (j - b) / wide) < 1)
    distance = np.fft.ifftshift(np.hypot(i, j))
    order = rng.exponential(size=truth.shape) * distance**2
    return truth, order <= np.quantile(order, share)


def recover(truth: np.ndarray, measured: np.ndarray, name: str) -> jax.Array:
    def sample(x: jax.Array) -> jax.Array:
        return jnp.fft.fft2(x)[measured]

    # The data is complex. A real start keeps the image real.
    loss, start = losses.Squared(sample, sample(truth)), jnp.zeros(truth.shape)
    options = {"batch_size": 1, "constraint": constraints.NonNegative(), "tol": 1e-4}
    return jaxdca.solve_path(loss, PENALTIES[name], np.geomspace(0.1, 1e-3, 7), start, **options).x[-1]


def main(file: str = "fourier.png") -> dict[str, float]:
    """Returns the error under each penalty."""
    truth, measured = problem(share=0.05)
    found = {name: recover(truth, measured, name) for name in PENALTIES}
    show(file, truth, {"5% of the frequencies, the rest 0": np.fft.ifft2(measured * np.fft.fft2(truth)).real}, found)
    return {name: relative_error(x, truth) for name, x in found.items()}


if __name__ == "__main__":
    print(main())
