"""One solver on one row of the race, in a process of its own. It prints one line of JSON per event."""

import functools
import json
import statistics
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from .data import Workload
from .peers import PEERS, Peer, Run, version
from .referee import judge

Result = dict[str, Any]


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


def _attempt(peer: Peer, run: Run, work: Workload, penalty: str, tol: float, cap: float) -> dict[str, Any]:
    began = time.perf_counter()
    coef, intercept, *own = run(tol, began + cap)
    seconds = own[0] if own else time.perf_counter() - began
    violation, objective = judge(work, penalty, coef, intercept) if len(coef) else np.full((2, 1), np.inf)
    _say()  # a sign of life
    finished = bool((peer.ends_early or len(coef) == len(work.lams)) and seconds <= cap)
    return {"seconds": seconds, "finished": finished, "violation": violation.tolist(), "objective": objective.tolist()}


def _repeats(seconds: float) -> int:
    return 4 if seconds < 0.7 else 2 if seconds < 4 else 0


def _best(peer: Peer, attempt: Callable[[float], Result], target: float, known: Result | None) -> Result:
    """Search for the loosest tolerance that passes the referee, and time that. `known` is the first try."""
    tol, passed = peer.first_tol * target**peer.power, None
    for count in range(6):
        result = known if known and not count else attempt(tol)
        worst = np.max(result["violation"])
        if result["finished"] and worst <= target:
            passed = tol, result
        slack = not peer.exact and worst < target / (2.5 if result["finished"] else 10)
        if (passed and count >= 2) or not (slack or (result["finished"] and passed is None)):
            break
        tol *= np.clip(np.nan_to_num(0.7 * target / (worst + 1e-300)), 1e-3, 1e2) ** peer.power
    if passed is None:
        return {**result, "passed": False}
    tol, result = passed
    times = [result["seconds"], *(attempt(tol)["seconds"] for _ in range(_repeats(result["seconds"])))]
    return {**result, "passed": True, "seconds": statistics.median(times)}


def main(name: str, setting: str, path: str, penalty: str, caps: str) -> None:
    """`caps` maps each accuracy to the seconds that one path may take."""
    warnings.simplefilter("ignore")
    peer, work, limits = PEERS[name], _load(path), {float(k): v for k, v in json.loads(caps).items()}
    try:
        _say(version=version(name))
    except Exception:
        return
    attempt = functools.partial(_attempt, peer, peer.runner(work, penalty, setting), work, penalty)
    known = None
    if peer.compiles:  # the first call and its repeat, at the loosest accuracy
        tol, cap = peer.first_tol * max(limits), limits[max(limits)]
        first, known = attempt(tol, cap=15), attempt(tol, cap=cap)
        _say(first=first["seconds"], first_finished=len(first["violation"]) == len(work.lams), later=known["seconds"])
    for target, cap in sorted(limits.items(), reverse=True):
        if name == "jaxdca" and known is None:  # a finer tolerance may need another program
            attempt(target, cap=cap)
        _say(target=target, **_best(peer, functools.partial(attempt, cap=cap), target, known))
        known = None


if __name__ == "__main__":
    main(*sys.argv[1:])
