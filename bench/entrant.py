"""One solver on one row of the race, in a process of its own. It prints one line of JSON per event."""

import json
import statistics
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from .data import Workload
from .peers import PEERS, Peer, Run, version
from .referee import judge


def save(work: Workload, path: Path) -> None:
    """In a form that an environment with another NumPy can read."""
    X = work.X
    parts = {"data": X.data, "indices": X.indices, "indptr": X.indptr} if scipy.sparse.issparse(X) else {"X": X}
    np.savez(path, y=work.y, loss=work.loss, lams=work.lams, shape=X.shape, **parts)


def _load(path: str) -> Workload:
    a = np.load(path)
    X = a["X"] if "X" in a else scipy.sparse.csr_matrix((a["data"], a["indices"], a["indptr"]), tuple(a["shape"]))
    return Workload(X, a["y"], str(a["loss"]), a["lams"])


def _say(**event: Any) -> None:
    print(json.dumps(event), flush=True)


def _attempt(run: Run, work: Workload, penalty: str, tol: float, cap: float) -> dict[str, Any]:
    began = time.perf_counter()
    coef, intercept, *own = run(tol, began + cap)
    seconds = own[0] if own else time.perf_counter() - began
    violation, objective = judge(work, penalty, coef, intercept)
    _say()  # a sign of life
    finished = bool(len(coef) == len(work.lams) and seconds <= cap)
    return {
        "seconds": seconds,
        "finished": finished,
        "violation": violation.tolist(),
        "objective": objective.tolist(),
    }


def _best(peer: Peer, run: Run, work: Workload, penalty: str, target: float, cap: float, tune: bool) -> dict[str, Any]:
    """Search for the loosest tolerance that passes the referee, and time that."""
    tol, passed = peer.first_tol * target**peer.power, None
    for attempt in range(7 if tune else 1):
        result = _attempt(run, work, penalty, tol, cap)
        worst = np.max(result["violation"])
        if result["finished"] and worst <= target:
            passed = tol, result
        slack = worst < target / (2 if result["finished"] else 10)
        if (passed and attempt >= 3) or not (slack or (result["finished"] and passed is None)):
            break
        tol *= np.clip(np.nan_to_num(0.7 * target / (worst + 1e-300)), 1e-3, 1e2) ** peer.power
    if passed is None:
        return {**result, "passed": False}
    tol, result = passed
    repeats = 4 if result["seconds"] < 1 else 2 if result["seconds"] < 4 else 0
    times = [
        result["seconds"],
        *(_attempt(run, work, penalty, tol, np.inf)["seconds"] for _ in range(repeats)),
    ]
    return {**result, "passed": True, "seconds": statistics.median(times)}


def main(name: str, setting: str, path: str, penalty: str, caps: str) -> None:
    """`caps` maps each accuracy to the seconds that one path may take."""
    warnings.simplefilter("ignore")
    peer, work, limits = PEERS[name], _load(path), {float(k): v for k, v in json.loads(caps).items()}
    try:
        _say(version=version(name))
    except Exception:
        return
    run = peer.runner(work, penalty, setting)
    # The first call pays for compilation. It runs at the loosest accuracy, and so does its repeat.
    loosest = max(limits)
    if name in ("jaxdca", "skglm"):
        first, later = (_attempt(run, work, penalty, peer.first_tol * loosest, cap) for cap in (60, limits[loosest]))
        _say(first=first["seconds"], later=later["seconds"] if later["finished"] else None)
    for target, cap in sorted(limits.items(), reverse=True):
        result = _best(peer, run, work, penalty, target, cap, tune=name != "jaxdca")
        _say(target=target, **result)


if __name__ == "__main__":
    main(*sys.argv[1:])
