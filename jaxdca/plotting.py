"""The pictures of results. matplotlib is imported when one is asked for."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from .tracing.arrays import ceil_div

_BESIDE = {"loc": "center left", "bbox_to_anchor": (1, 0.5), "frameon": False}  # A legend there covers no curve.
_LEGEND_ROWS = 12
_LONGEST_NAME = 36
# An interval that reaches this many times beyond all estimates runs off the axes, or it would dwarf the rest.
_WIDEST_RATIO = 10


def _legend(ax: Any, handles: Sequence[Any], names: Sequence[str]) -> None:
    """Name the curves beside the axes. Long names lose their middle, and many get a smaller font."""
    columns = ceil_div(len(names), 2 * _LEGEND_ROWS) if len(names) > 2 * _LEGEND_ROWS else 1
    size = "x-small" if len(names) > _LEGEND_ROWS else "small"
    # The texts are set afterwards, or a name with "$" would be typeset and one with "_" left out.
    legend = ax.legend(handles, ["name"] * len(names), ncols=columns, fontsize=size, labelspacing=0.3, **_BESIDE)
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set(text=_shortened(name), parse_math=False)


def _shortened(name: str) -> str:
    half = _LONGEST_NAME // 2
    return name if len(name) <= _LONGEST_NAME else f"{name[:half]}\u2026{name[-half:]}"


def _axes(ax: Any) -> Any:
    if ax is not None:
        return ax
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("plots need matplotlib: pip install matplotlib") from error
    return plt.subplots(layout="constrained")[1]


def _logarithmic(ax: Any, span: float) -> None:
    """Give the x axis a logarithmic scale with plain numbers, for values whose largest is `span` times the least."""
    from matplotlib.ticker import AutoLocator, LogLocator, NullFormatter

    ax.set_xscale("log")
    if span < 50:  # matplotlib would label so many places that they overlap.
        locator = AutoLocator() if span < 5 else LogLocator(subs=(1, 2, 5))
        ax.xaxis.set(major_locator=locator, minor_formatter=NullFormatter())
    ax.xaxis.set_major_formatter("{x:g}")


def _lambda_axis(ax: Any, lams: np.ndarray) -> None:
    """Make the axis logarithmic, and let it run from large to small as the path does."""
    if lams.min() > 0:
        _logarithmic(ax, lams.max() / lams.min())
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
        _legend(ax, lines, [names[j] for j in leading])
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
    _keep_in_view(ax, mean, stderr, int(np.argmax(lams)), int(np.argmin(abs(lams - next(iter(chosen.values()))))))
    ax.set_ylabel(f"{score}, held out")
    _legend(ax, *ax.get_legend_handles_labels())
    return ax


def _keep_in_view(ax: Any, mean: np.ndarray, stderr: np.ndarray, first: int, best: int) -> None:
    """Cut off scores that are far worse than that of the `first` lambda. They would flatten the dip at the `best`."""
    with np.errstate(invalid="ignore"):
        reach = 2 * np.nanmax([abs(mean[first] - mean[best]), 4 * stderr[best], 0.02 * abs(mean[best]), 0])
        ends = np.concatenate([mean - stderr, mean, mean + stderr])
        is_near = abs(ends - mean[best]) <= reach
    if 0 < reach < np.inf and np.any(np.isfinite(ends) & ~is_near):
        shown = np.tile(abs(mean - mean[best]) <= reach, 3) & is_near
        low = ends[shown].min()
        high = ends[shown].max()
        margin = 0.1 * (high - low) or reach
        ax.set_ylim(low - margin, high + margin)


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
    _legend(ax, *ax.get_legend_handles_labels())
    return ax


def plot_forest(names: np.ndarray, values: np.ndarray, notes: np.ndarray, as_ratios: bool, label: str, ax: Any) -> Any:
    """Draw a line for each name, from the top down. `values` holds the estimates and the two ends of the intervals."""
    is_ours = ax is None
    ax = _axes(ax)
    if is_ours:
        ax.figure.set_figheight(max(1.2 + 0.25 * len(names), 2))
    shown = np.flatnonzero(notes == "")
    middle, lower, upper = np.exp(np.clip(values[:, shown], -30, 30)) if as_ratios else values[:, shown]
    ax.axvline(1 if as_ratios else 0, color="0.3", linewidth=0.8, linestyle="--")
    ax.errorbar(middle, shown, xerr=[middle - lower, upper - middle], fmt="o", markersize=4, capsize=2)
    for i in np.flatnonzero(notes != ""):
        ax.text(0.02, i, notes[i], color="0.4", fontsize="small", va="center", transform=ax.get_yaxis_transform())
    ax.set_yticks(range(len(names)), list(map(_shortened, names)), parse_math=False)
    ax.set(ylim=(len(names) - 0.5, -0.5), xlabel=label)
    if as_ratios:
        low = max(lower.min(initial=0.9), middle.min(initial=1) / _WIDEST_RATIO)
        high = min(upper.max(initial=1.1), middle.max(initial=1) * _WIDEST_RATIO)
        _logarithmic(ax, high / low)
        margin = (high / low) ** 0.04
        ax.set_xlim(low / margin, high * margin)
    return ax
