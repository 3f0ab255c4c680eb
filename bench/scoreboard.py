"""The tables and the chart of the race."""

import math
import statistics
from pathlib import Path
from typing import Any

import numpy as np

from .common import table

Results = dict[str, dict[str, dict[str, Any]]]  # heading (a penalty, or "cox"), workload, solver
WITHOUT_PEERS = "l1-l2", "top-k", "capped-l1", "log-sum"  # These are only set beside our lasso.


def cell(entry: dict[str, Any] | None, target: float) -> str:
    if entry is None:
        return "n/a"
    if "version" not in entry:
        return "missing"
    result = entry[str(target)]
    if "ours" in result:
        ours = f"{result['ours']['seconds']:.3g}" if result["ours"]["passed"] else "failed"
        return f"{result['seconds']:.3g} for {len(result['violation'])} lambdas (we: {ours})"
    if result["passed"]:
        return f"{result['seconds']:.3g}"
    if result.get("finished"):
        worst = max(result["violation"])
        return f"inaccurate ({worst:.0e})" if math.isfinite(worst) else "failed"
    return "crashed" if "crashed" in entry and "seconds" not in result else f"unfinished at {result['cap']:.2g}"


def _lead(row: dict[str, Any], target: float) -> tuple[float, bool] | None:
    """The least of the peers' times over ours on the same lambdas, and whether that is only a lower bound."""
    leads = []
    for name, entry in row.items():
        result = entry[str(target)]
        ours = result.get("ours", row["jaxdca"][str(target)])
        if name == "jaxdca" or not ours["passed"]:
            continue
        if result["passed"]:
            leads.append((result["seconds"] / ours["seconds"], False))
        elif "unfinished" in cell(entry, target):
            leads.append((result["cap"] / ours["seconds"], True))
    return min(leads, default=None)


def _over_lasso(results: Results, target: float) -> str:
    """The table of our nonconvex paths: seconds, and in brackets the multiple of our lasso's."""
    headings = [heading for heading in ("mcp", "scad", *WITHOUT_PEERS) if heading in results]
    ratios: dict[str, list[float]] = {heading: [] for heading in headings}
    lines = []
    for workload, row in results["l1"].items():
        lasso = row["jaxdca"][str(target)]
        line = [workload, cell(row["jaxdca"], target)]
        for heading in headings:
            entry = results[heading].get(workload, {}).get("jaxdca")
            line.append(cell(entry, target))
            if entry and entry[str(target)]["passed"] and lasso["passed"]:
                ratios[heading].append(entry[str(target)]["seconds"] / lasso["seconds"])
                line[-1] += f" ({ratios[heading][-1]:.1f})"
        lines.append(line)
    means = [f"({statistics.geometric_mean(found):.1f})" if found else "" for found in ratios.values()]
    return table(["workload", "lasso", *headings], [*lines, ["geometric mean", "", *means]])


def _ratio(lead: tuple[float, bool] | None) -> str:
    """A lower bound is rounded down, so that it stays one."""
    if lead is None:
        return ""
    ratio, is_bound = lead
    return f"over {math.floor(10 * ratio) / 10:.1f}x" if is_bound else f"{ratio:.1f}x"


def _quality(row: dict[str, Any], peer: str, target: float) -> list[Any]:
    """The mean objectives on the lambdas that both jaxdca and the peer certify."""
    both = [row.get(name, {}).get(str(target), {}) for name in ("jaxdca", peer)]
    n = min(len(result.get("violation", [])) for result in both)
    keep = np.all([np.array(result.get("violation", []))[:n] <= target for result in both], axis=0)
    if not keep.any():
        return [0, ""]
    ours, theirs = (np.mean(np.array(result["objective"])[:n][keep]) for result in both)
    return [keep.sum(), f"{ours / theirs - 1:+.2%}"]


def _first(entry: dict[str, Any]) -> list[str]:
    if "first" not in entry:
        return ["", ""]
    if not entry["first_finished"]:
        return [f"over {entry['first']:.0f}", ""]
    return [f"{entry['first']:.1f}", f"{entry['first'] - entry['later']:.1f}"]


def _raced(results: Results) -> Results:
    return {heading: rows for heading, rows in results.items() if heading not in WITHOUT_PEERS}


def tables(results: Results, targets: tuple[float, ...]) -> str:
    entries = [item for rows in results.values() for row in rows.values() for item in row.items()]
    versions = {name: entry.get("version", "missing") for name, entry in entries}
    text = ", ".join(f"{name} {version}" for name, version in versions.items()) + "\n"
    for heading, rows in _raced(results).items():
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
    if "l1" in results:
        for target in targets:
            text += f"\n### Nonconvex paths beside our lasso at {target:.0e}, seconds\n\n{_over_lasso(results, target)}"
    if "mcp" in results:
        lines = [
            [workload, *_quality(row, "skglm", min(targets)), *_quality(row, "pycasso", min(targets))]
            for workload, row in results["mcp"].items()
        ]
        header = ["workload", "lambdas with skglm", "difference", "lambdas with pycasso", "difference"]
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

    results = _raced(results)
    if not results:
        return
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
                    if "ours" in result:  # It was for fewer lambdas, so it does not belong on this axis.
                        continue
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
