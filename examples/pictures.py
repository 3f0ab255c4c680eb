"""How the examples on matrices and images show their results."""

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import ArrayLike


def relative_error(found: ArrayLike, truth: np.ndarray) -> float:
    return float(np.linalg.norm(np.asarray(found) - truth) / np.linalg.norm(truth))


def show(file: str, truth: np.ndarray, given: dict[str, np.ndarray], found: dict, differences: bool = False) -> None:
    """The truth, the data and each result in a row, on one scale; with `differences`, each result less the truth."""
    panels = {"truth": truth, **given}
    for name, x in found.items():
        title = f"{name}{', less the truth' * differences}\nerror {relative_error(x, truth):.2%}"
        panels[title] = np.asarray(x) - truth * differences
    most = np.quantile(abs(truth), 0.9) if differences else truth.max()
    style = {"cmap": "RdBu", "vmin": -most} if differences else {"cmap": "gray", "vmin": 0}
    figure = Figure(figsize=(2.7 * len(panels), 3.3), layout="constrained")
    for ax, (title, image) in zip(figure.subplots(1, len(panels)), panels.items(), strict=True):
        ax.imshow(image, vmax=most, interpolation="nearest", **style)
        ax.set(xticks=[], yticks=[], facecolor="0.6")
        ax.set_title(title, fontsize=9)
    figure.savefig(file, dpi=80)
