"""Timing calls in turns, each in a process of its own."""

import importlib
import inspect
import json
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[1]


class Worker:
    """Runs cases on the `jaxdca` in `folder`. A case is a function `module:name` that returns the call to time."""

    def __init__(self, folder: Path) -> None:
        places = filter(None, [str(folder), str(ROOT), os.environ.get("PYTHONPATH")])
        env = {**os.environ, "PYTHONPATH": os.pathsep.join(places)}
        command = [sys.executable, "-m", "bench.workers"]
        self.process = subprocess.Popen(command, cwd=folder, env=env, stdin=-1, stdout=-1, text=True)

    def run(self, case: str, *arguments: Any) -> dict[str, float]:
        """The `seconds` of one call, the `compilation` that came before, and what the case says of its result."""
        print(json.dumps([case, *arguments]), file=self.process.stdin, flush=True)
        if not (line := self.process.stdout.readline()):
            raise RuntimeError(f"{case} failed on {arguments}")
        return json.loads(line)


Case = tuple[Callable[[], Any], Callable[[Any], dict[str, float]], float]  # A call, its judge and seconds to compile.


def in_turns(*runs: tuple[Any, ...], seconds: float = 4) -> list[dict[str, float]]:
    """Each of `runs` is a worker, a case and its arguments. They take up to 15 turns, and get their median time."""
    found: list[list[dict[str, float]]] = []
    while not found or (len(found) < 15 and sum(run["seconds"] for turn in found for run in turn) < seconds):
        found.append([worker.run(*rest) for worker, *rest in runs])
    return [each[0] | {"seconds": statistics.median(r["seconds"] for r in each)} for each in zip(*found, strict=True)]


def certified(tol: float, *runs: tuple[Any, ...]) -> list[dict[str, float]]:
    """Return `in_turns` for cases that are given as functions. The first must end within `tol` of optimality."""
    named = [
        (worker, f"bench.{Path(inspect.getfile(case)).stem}:{case.__name__}", *rest) for worker, case, *rest in runs
    ]
    found = in_turns(*named)
    if not found[0]["violation"] <= 1.05 * tol:
        raise RuntimeError(f"{named[0][1:]} ended at a violation of {found[0]['violation']:.1e}")
    return found


def _serve() -> None:
    import jax

    jax.config.update("jax_enable_x64", True)
    ready: dict[str, Any] = {}
    for line in sys.stdin:
        if line not in ready:
            case, *arguments = json.loads(line)
            module, name = case.split(":")
            ready = dict(list(ready.items())[-1:]) | {line: getattr(importlib.import_module(module), name)(*arguments)}
        call, describe, compilation = ready[line]
        began = time.perf_counter()
        result = jax.block_until_ready(call())
        seconds = time.perf_counter() - began
        print(json.dumps({"seconds": seconds, "compilation": compilation, **describe(result)}), flush=True)


if __name__ == "__main__":
    _serve()
