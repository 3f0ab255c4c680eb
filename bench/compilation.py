"""What the traceable programs take to trace and compile, and which parts of the solver their kernels come from.

On a CPU, XLA spends about the same time on each distinct kernel, whatever it computes. So that count is what to lower.
"""

import argparse
import collections
import re
import statistics
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxdca
from jaxdca import losses, penalties

from .common import report, table

ROWS = 500
COLUMNS = 2000
FOLDS = 5
SHARES = np.geomspace(1, 0.05, 20, dtype=np.float32)

# A kernel belongs to the first of these named scopes that it lies in.
PARTS = {
    "fall_back": "fall-back",
    "derivative": "derivative",
    "subspace": "subspace steps",
    "working_set": "trials",
    "rounds": "sets and checks",
    "": "the rest",
}


def solve(lam: Any, A: Any, b: Any, **options: Any) -> Any:
    return jaxdca.solve(losses.Squared(A, b), penalties.MCP(lam), **options)


def error(lam: Any, A: Any, b: Any) -> Any:
    return jnp.mean((A @ solve(lam, A, b).x - b) ** 2)


def path(lam: Any, A: Any, b: Any) -> Any:
    return jaxdca.solve_path(losses.Squared(A, b), penalties.MCP(), lam * SHARES, batch_size=10)


def error_of_folds(lam: Any, A: Any, b: Any) -> Any:
    def of_fold(weights: Any) -> Any:
        x = jaxdca.solve_path(losses.Squared(A, b, sample_weight=weights), penalties.MCP(), lam * SHARES).x
        return jnp.mean((1 - weights[None]) * (x @ A.T - b[None]) ** 2)

    trains = np.arange(ROWS) % FOLDS != np.arange(FOLDS)[:, None]
    return jnp.mean(jax.vmap(of_fold)(trains.astype(np.float32)))


PROGRAMS: dict[str, Callable[..., Any]] = {
    "`solve` on the whole matrix": lambda *arguments: solve(*arguments, solver=jaxdca.solvers.SPDCAe()),
    "`solve`": solve,
    "its gradient": jax.grad(error),
    "`solve_path(batch_size=10)`": path,
    "the gradient of five folds' paths": jax.grad(error_of_folds),
}


def lowered(program: Callable[..., Any]) -> Any:
    """Trace and lower one of `PROGRAMS`, without the help of any earlier trace."""
    jax.clear_caches()
    shapes = (jax.ShapeDtypeStruct(shape, np.float32) for shape in [(), (ROWS, COLUMNS), (ROWS,)])
    return jax.jit(program).lower(*shapes)


def _without_names(body: str) -> str:
    numbers: dict[str, int] = {}
    body = re.sub(r", metadata=\{[^}]*\}|to_apply=%\S+", "", body)
    return re.sub(r"%[\w.\-]+", lambda name: str(numbers.setdefault(name[0], len(numbers))), body)


def _part_of(line: str) -> str | None:
    name = re.search(r'op_name="([^"]*)"', line)
    return name and next(part for scope, part in PARTS.items() if scope in name[1])


def kernels(module: str) -> collections.Counter[str]:
    """Count the distinct fusions of a compiled module by their part. One without a source goes with its neighbours."""
    bodies = dict(re.findall(r"^(?:ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", module, re.DOTALL | re.MULTILINE))
    found: dict[str, str] = {}
    for body in bodies.values():
        lines = [line for line in body.splitlines() if " fusion(" in line]
        usual = statistics.mode([*filter(None, map(_part_of, lines)), PARTS[""]])
        for line in lines:
            called = re.findall(r"calls=%([\w.\-]+)", line)[0]
            found.setdefault(_without_names(bodies[called]), _part_of(line) or usual)
    return collections.Counter(found.values())


def _measure(program: Callable[..., Any]) -> tuple[float, float, collections.Counter[str]]:
    began = time.perf_counter()
    module = lowered(program)
    traced = time.perf_counter()
    compiled = module.compile()
    return traced - began, time.perf_counter() - traced, kernels(compiled.as_text())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3)
    repeats = parser.parse_args().repeats
    rows = []
    for name, program in PROGRAMS.items():
        *times, counts = zip(*(_measure(program) for _ in range(repeats)), strict=True)
        seconds = [f"{statistics.median(each):.2f}" for each in times]
        rows.append([name, *seconds, counts[0].total(), *(counts[0][part] or "" for part in PARTS.values())])
    report("compilation", table(["program", "tracing, s", "compiling, s", "kernels", *PARTS.values()], rows))


if __name__ == "__main__":
    main()
