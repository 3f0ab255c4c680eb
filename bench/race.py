"""The speed race: whole paths at equal accuracy, against every peer that is installed.

adelie needs NumPy 1, so it needs an environment of its own: name that environment's Python in
`JAXDCA_ADELIE_PYTHON`. glmnet needs `Rscript`.
"""

import argparse
import dataclasses
import itertools
import json
import os
import select
import signal
import statistics
import subprocess
import sys
import tempfile
import timeit
from pathlib import Path
from typing import Any

from . import entrant, scoreboard
from .common import RESULTS, report
from .data import FAMILY_WORKLOADS, MORE_WORKLOADS, WORKLOADS, MissingData, workload
from .peers import PEERS

TARGETS = (1e-6, 1e-3)
OUR_CAP = 60.0
_PLAIN, _EVERY = [*WORKLOADS, *MORE_WORKLOADS], [*WORKLOADS, *MORE_WORKLOADS, *FAMILY_WORKLOADS]
ROWS = {"l1": [*_PLAIN, "cox-wide", "cox-tall"], "mcp": _PLAIN}
ROWS["scad"] = ["wide", "tall", "riboflavin", "CINA", "Prostate-GE", "small"]
ROWS |= dict.fromkeys(scoreboard.WITHOUT_PEERS, _PLAIN) | {"group": ["wide", "CINA", "small"]}
ROWS["multitask"] = ["outputs-wide", "outputs-tall"]


def _events(name: str, setting: str, path: Path, penalty: str, caps: dict[float, float]) -> list[dict[str, Any]]:
    """What an entrant reports. It is stopped if it stays silent for much longer than its cap."""
    python = os.environ.get("JAXDCA_ADELIE_PYTHON", sys.executable) if name == "adelie" else sys.executable
    command = [python, "-m", "bench.entrant", name, setting, str(path), penalty, json.dumps(caps)]
    events: list[dict[str, Any]] = []
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, bufsize=0, cwd=RESULTS.parents[1], start_new_session=True
    ) as process:
        assert process.stdout is not None
        try:
            while True:
                compiling = PEERS[name].compiles and len(events) < 2
                left = [cap for target, cap in caps.items() if all(e.get("target") != target for e in events)]
                patience = 90 if compiling else (left[-1] if left else 0) + (8 if len(events) < 2 else 6)
                if not select.select([process.stdout], [], [], patience)[0]:
                    return events
                if not (line := process.stdout.readline()):
                    return events + [{"crashed": True}] * bool(process.wait())
                if line.startswith(b"{"):
                    events.append(json.loads(line))
        finally:
            if process.poll() is None:
                os.killpg(process.pid, signal.SIGKILL)


def _row(work: Any, path: Path, penalty: str, names: list[str], cap: float) -> dict[str, Any]:
    """For each solver: its version, its first call, and its best result at each accuracy."""
    row: dict[str, Any] = {}
    fastest = dict.fromkeys(TARGETS, cap)
    for name in names:
        for setting in PEERS[name].settings(work, penalty):
            # A peer that is behind another cannot decide the row, so it gets less time.
            caps = {t: OUR_CAP if name == "jaxdca" else min(cap, max(1.5 * fastest[t], 1)) for t in TARGETS}
            entry = row.setdefault(name, {str(t): {"passed": False, "cap": caps[t]} for t in TARGETS})
            for event in _events(name, setting, path, penalty, caps):
                if (target := event.get("target")) is None:
                    entry.update(event)
                    continue
                old = entry[str(target)]
                if not old["passed"] or (event["passed"] and event["seconds"] < old["seconds"]):
                    entry[str(target)] = {**event, "setting": setting, "cap": caps[target]}
                if event["passed"] and name != "jaxdca" and len(event["violation"]) == len(work.lams):
                    fastest[target] = min(fastest[target], event["seconds"])
            if PEERS[name].ends_early:
                _time_ours_on_its_lambdas(work, path.with_name("shorter.npz"), penalty, entry)
        if name in row:
            print(f"  {penalty} {name}:", *(scoreboard.cell(row[name], t) for t in TARGETS), file=sys.stderr)
    return row


def _time_ours_on_its_lambdas(work: Any, path: Path, penalty: str, entry: dict[str, Any]) -> None:
    """Add our own result, as `ours`, to each of a peer's that passed on fewer lambdas than the row has."""
    results = {target: entry[str(target)] for target in TARGETS}
    lengths = {target: len(result["violation"]) for target, result in results.items() if result["passed"]}
    for length in set(lengths.values()) - {len(work.lams)}:
        entrant.save(dataclasses.replace(work, lams=work.lams[:length]), path)
        caps = {target: OUR_CAP for target in lengths if lengths[target] == length}
        for target in caps:
            results[target]["ours"] = {"passed": False}
        for event in _events("jaxdca", "default", path, penalty, caps):
            if "target" in event:
                results[event["target"]]["ours"] = event


def _gram_seconds(X: Any) -> float:
    """What every solver that reads the rows only once must spend."""
    return statistics.median(timeit.repeat(lambda: X.T @ X, number=1, repeat=5))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workloads", nargs="+", choices=_EVERY, default=_EVERY)
    parser.add_argument("--penalties", nargs="+", choices=list(ROWS), default=list(ROWS))
    parser.add_argument("--peers", nargs="*", choices=list(PEERS)[1:], default=list(PEERS)[1:])
    parser.add_argument("--cap", type=float, default=30, help="the seconds that one path may take")
    args = parser.parse_args()

    results: dict[str, dict[str, Any]] = {}
    limits = ""
    RESULTS.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory() as folder:
        for name, penalty in itertools.product(args.workloads, args.penalties):
            if name not in ROWS[penalty]:
                continue
            try:
                work = workload(name, grouped=penalty == "group")
            except MissingData as reason:
                print(f"skipping {name}: {reason}", file=sys.stderr)
                continue
            print(name, file=sys.stderr)
            if penalty == "l1" and work.loss == "squared" and work.X.shape[0] > work.X.shape[1]:
                limits += f"\nOn {name}, NumPy's `X.T @ X` alone takes {_gram_seconds(work.X):.3g} s.\n"
            entrant.save(work, path := Path(folder) / "workload.npz")
            heading = "cox" if work.loss == "cox" else penalty  # it has other peers, and stays out of the lasso's mean
            results.setdefault(heading, {})[name] = _row(work, path, penalty, ["jaxdca", *args.peers], args.cap)
            (RESULTS / "race.json").write_text(json.dumps(results))  # kept even if the run is cut short
    report("race", scoreboard.tables(results, TARGETS) + limits)
    scoreboard.chart(results, TARGETS, RESULTS / "race.png")


if __name__ == "__main__":
    main()
