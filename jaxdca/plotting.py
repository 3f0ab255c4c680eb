"""The pictures of results. matplotlib is imported when one is asked for."""

from collections.abc import Sequence
from typing import Any

import numpy as np

_BESIDE = {"loc": "center left", "bbox_to_anchor": (1, 0.5), "frameon": False}  # A legend there covers no curve.


def _axes(ax: Any) -> Any:
    if ax is not None:
        return ax
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("plots need matplotlib: pip install matplotlib") from error
    return plt.subplots(layout="constrained")[1]


def _lambda_axis(ax: Any, lams: np.ndarray) -> None:
    """Make the axis logarithmic, and let it run from large to small as the path does."""
    if lams.min() > 0:
        from matplotlib.ticker import LogLocator, NullFormatter

        ax.set_xscale("log")
        if lams.max() < 50 * lams.min():  # matplotlib would label so many places that they overlap.
            ax.xaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), minor_formatter=NullFormatter())
        ax.xaxis.set_major_formatter("{x:g}")
    elif lams.max() > 0:
        ax.set_xscale("symlog", linthresh=lams[lams > 0].min())
    if not ax.xaxis_inverted():
        ax.invert_xaxis()
    ax.set_xlabel("lambda")


def plot_history(objective: np.ndarray, optimum: float | None, label: str | None, ax: Any) -> Any:
    ax = _axes(ax)
    for values in objective.reshape(-1, objective.shape[-1]):
        values = values[np.isfinite(values)]
        excess = values - (values.min(initial=np.inf) if optimum is None else optimum)
        ax.plot(np.arange(1, len(values) + 1), np.where(excess > 0, excess, np.nan), label=label)
    ax.set(yscale="log", xlabel="iteration")
    ax.set_ylabel("objective above " + ("its least value" if optimum is None else "the optimum"))
    if label is not None:
        ax.legend()
    return ax


def plot_path(
    lams: np.ndarray, coef: np.ndarray, names: Sequence[str], leading: np.ndarray, label: str, ax: Any
) -> Any:
    """Draw one line per column of `coef` that is ever non-zero; the `leading` ones in colour, and named."""
    ax = _axes(ax)
    order = np.argsort(-lams)
    others = np.setdiff1d(np.flatnonzero(np.any(coef != 0, axis=0)), leading)
    marker = "o" if len(lams) == 1 else None
    ax.axhline(0, color="0.3", linewidth=0.6)
    if len(others):
        ax.plot(lams[order], coef[:, others][order], color="0.75", linewidth=0.7, marker=marker)
    lines = [ax.plot(lams[order], coef[order, j], linewidth=1.6, marker=marker)[0] for j in leading]
    if lines:
        # The texts are set afterwards, or a name with "$" would be typeset and one with "_" left out.
        legend = ax.legend(lines, ["name"] * len(lines), **_BESIDE)
        for text, j in zip(legend.get_texts(), leading, strict=True):
            text.set(text=names[j], parse_math=False)
    _lambda_axis(ax, lams)
    ax.set_ylabel(label)
    return ax


def plot_scores(
    lams: np.ndarray, mean: np.ndarray, stderr: np.ndarray, chosen: dict[str, float], score: str, ax: Any
) -> Any:
    ax = _axes(ax)
    ax.errorbar(lams, mean, stderr, fmt="o", markersize=3, ecolor="0.75", elinewidth=1)
    for (name, lam), style, colour in zip(chosen.items(), ("--", ":"), ("C1", "C2"), strict=True):
        ax.axvline(lam, linestyle=style, color=colour, label=f"{name} = {lam:.3g}")
    _lambda_axis(ax, lams)
    ax.set_ylabel(f"{score}, held out")
    ax.legend(**_BESIDE)
    return ax


def plot_comparison(winner: str, others: list[tuple[str, np.ndarray, np.ndarray, int]], ax: Any) -> Any:
    """Draw the `others` beside the scores of `plot_scores`. Each has a name, lambdas, mean scores and a best place."""
    ax.containers[-1].set_label(f"{winner} (chosen)")
    low, high = ax.get_ylim()  # A loser's score can run off, and would flatten the rest.
    for i, (name, lams, mean, best) in enumerate(others):
        order = np.argsort(-lams)
        style = {"color": f"C{3 + i % 7}", "linestyle": ("-", "--", ":")[i // 7 % 3]}
        ax.plot(lams[order], mean[order], linewidth=1.2, label=name, **style)
        ax.plot(lams[best], mean[best], "o", color=style["color"])
        margin = 0.05 * (high - low)
        low = min(low, mean[best] - margin)
        high = max(high, mean[best] + margin)
    ax.set_ylim(low, high)
    ax.legend(**_BESIDE, fontsize="small")
    return ax
