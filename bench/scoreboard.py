"""The tables and the chart of the race."""

import math
import statistics
from pathlib import Path
from typing import Any

import numpy as np

from .common import table

Results = dict[str, dict[str, dict[str, Any]]]  # heading (a penalty, or "cox"), workload, solver


def cell(entry: dict[str, Any] | None, target: float) -> str:
    if entry is None:
        return "n/a"
    if "version" not in entry:
        return "missing"
    result = entry[str(target)]
    if result["passed"]:
        return f"{result['seconds']:.3g}"
    if result.get("finished"):
        return f"inaccurate ({max(result['violation']):.0e})"
    return "crashed" if "crashed" in entry and "seconds" not in result else f"unfinished at {result['cap']:.2g}"


def _lead(row: dict[str, Any], target: float) -> tuple[float, bool] | None:
    """The fastest peer's time over ours, and whether that is only a lower bound."""
    ours = row["jaxdca"][str(target)]
    peers = [entry for name, entry in row.items() if name != "jaxdca" and "version" in entry]
    times = [(r["seconds"], False) for entry in peers if (r := entry[str(target)])["passed"]]
    times = times or [(entry[str(target)]["cap"], True) for entry in peers if "unfinished" in cell(entry, target)]
    return (min(times)[0] / ours["seconds"], min(times)[1]) if times and ours["passed"] else None


def _ratio(lead: tuple[float, bool] | None) -> str:
    """A lower bound is rounded down, so that it stays one."""
    if lead is None:
        return ""
    ratio, is_bound = lead
    return f"over {math.floor(10 * ratio) / 10:.1f}x" if is_bound else f"{ratio:.1f}x"


def _quality(row: dict[str, Any], target: float) -> list[Any]:
    """The mean objectives on the lambdas that both jaxdca and skglm certify."""
    both = [row.get(name, {}).get(str(target), {}) for name in ("jaxdca", "skglm")]
    n = min(len(result.get("violation", [])) for result in both)
    keep = np.all([np.array(result.get("violation", []))[:n] <= target for result in both], axis=0)
    if not keep.any():
        return [0, "", "", ""]
    ours, theirs = (np.mean(np.array(result["objective"])[:n][keep]) for result in both)
    return [keep.sum(), f"{ours:.6g}", f"{theirs:.6g}", f"{ours / theirs - 1:+.2%}"]


def _first(entry: dict[str, Any]) -> list[str]:
    if "first" not in entry:
        return ["", ""]
    if not entry["first_finished"]:
        return [f"over {entry['first']:.0f}", ""]
    return [f"{entry['first']:.1f}", f"{entry['first'] - entry['later']:.1f}"]


def tables(results: Results, targets: tuple[float, ...]) -> str:
    entries = [item for rows in results.values() for row in rows.values() for item in row.items()]
    versions = {name: entry.get("version", "missing") for name, entry in entries}
    text = ", ".join(f"{name} {version}" for name, version in versions.items()) + "\n"
    for heading, rows in results.items():
        names = [name for name in versions if any(name in row for row in rows.values())]
        for target in targets:
            leads = [_lead(row, target) for row in rows.values()]
            lines = [
                [workload, *(cell(row.get(name), target) for name in names), _ratio(lead)]
                for (workload, row), lead in zip(rows.items(), leads, strict=True)
            ]
            if known := [lead for lead in leads if lead]:
                mean = statistics.geometric_mean(lead[0] for lead in known), any(lead[1] for lead in known)
                lines.append(["geometric mean", *[""] * len(names), _ratio(mean)])
            text += f"\n### {heading} at {target:.0e}, seconds\n\n" + table(["workload", *names, "our lead"], lines)
    if "mcp" in results:
        lines = [[workload, *_quality(row, min(targets))] for workload, row in results["mcp"].items()]
        header = ["workload", "lambdas that both certify", "jaxdca", "skglm", "difference"]
        text += "\n### Mean MCP objective\n\n" + table(header, lines)
    lines = [
        [workload, heading, *_first(row["jaxdca"]), *_first(row.get("skglm", {}))]
        for heading, rows in results.items()
        for workload, row in rows.items()
    ]
    header = ["workload", "table", "jaxdca", "over later calls", "skglm", "over later calls"]
    return text + f"\n### First call in a fresh process at {max(targets):.0e}, seconds\n\n" + table(header, lines)


def chart(results: Results, targets: tuple[float, ...], path: Path) -> None:
    from matplotlib.figure import Figure
    from matplotlib.lines import Line2D

    heights = [0.25 * len(rows) for rows in results.values()]
    figure = Figure(figsize=(10, sum(heights) + 0.5 * len(heights) + 0.8), layout="constrained")
    axes = figure.subplots(len(results), len(targets), squeeze=False, sharex=True, sharey="row", height_ratios=heights)
    names = list(dict.fromkeys(name for rows in results.values() for row in rows.values() for name in row))
    styles: dict[str, dict[str, Any]] = {
        name: {"color": f"C{i}", "linestyle": "", "marker": "o"} for i, name in enumerate(names)
    }
    styles["jaxdca"].update(marker="D", zorder=3)
    for panels, (heading, rows) in zip(axes, results.items(), strict=True):
        for ax, target in zip(panels, targets, strict=True):
            for i, row in enumerate(rows.values()):
                for name, entry in row.items():
                    result, height = entry[str(target)], i + 0.06 * (names.index(name) - 3)
                    if result["passed"]:
                        ax.plot(result["seconds"], i, **styles[name])
                    elif "unfinished" in cell(entry, target):
                        ax.plot(result["cap"], height, **styles[name] | {"marker": ">", "fillstyle": "none"})
            ax.set(xscale="log", title=f"{heading} at {target:.0e}", ylim=(len(rows) - 0.5, -0.5))
            ax.set_yticks(range(len(rows)), list(rows))
            ax.grid(color="0.9")
    handles = [Line2D([], [], **style) for style in styles.values()]
    figure.legend(handles, names, loc="outside upper center", ncols=len(names), frameon=False)
    figure.supxlabel("seconds per path (open triangle: unfinished at that time)", fontsize="medium")
    figure.savefig(path, dpi=110)
