"""The programs that a GPU would run, compiled for Colab's T4 without one. Nothing runs, so it gives no time.

It needs `pip install jax-cuda12-plugin` in the version of jaxlib, and `ptxas` on the path.
"""

import argparse
import re
import sys
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
import scipy.sparse
from jax.experimental import topologies

import jaxdca
from jaxdca import losses, penalties

from .common import report, table

ROWS, COLUMNS, DENSITY = 20_000, 5000, 0.01
MOST_SCRATCH = 0.3  # of the matrix, for the dense path
T4 = {
    "gpu_device_info": {
        "cuda_compute_capability": {"major": 7, "minor": 5},
        "core_count": 40, "fpus_per_core": 64, "clock_rate_ghz": 1.59,
        "device_memory_size": 15_800_000_000, "memory_bandwidth": 320 * 10**9, "l2_cache_size": 2**22,
        "threads_per_warp": 32, "threads_per_block_limit": 1024, "threads_per_core_limit": 1024,
        "shared_memory_per_block": 48 * 1024, "shared_memory_per_block_optin": 2**16, "shared_memory_per_core": 2**16,
        "registers_per_block_limit": 2**16, "registers_per_core_limit": 2**16,
        "block_dim_limit_x": 2**31 - 1, "block_dim_limit_y": 2**16 - 1, "block_dim_limit_z": 2**16 - 1,
    },
    "platform_name": '"CUDA"',
    "device_description_str": '"Tesla T4"',
    "dnn_version_info": {"major": 9, "minor": 8},
    "runtime_version": {"major": 12, "minor": 9},
}  # fmt: skip
Program = tuple[Callable[..., Any], tuple[Any, ...]]


def _as_text(message: dict[str, Any]) -> str:
    return " ".join(f"{k} {{ {_as_text(v)} }}" if isinstance(v, dict) else f"{k}: {v}" for k, v in message.items())


def _table(form: str) -> tuple[Any, np.ndarray]:
    rng = np.random.default_rng(0)
    if form == "dense":
        X = rng.standard_normal((ROWS, COLUMNS), np.float32)
    else:
        X = scipy.sparse.random_array((ROWS, COLUMNS), density=DENSITY, dtype=np.float32, rng=rng).tocsr()
    return X, (rng.random(ROWS) < 0.5).astype(np.float32)


def path(form: str) -> Program:
    """A logistic MCP path of 100 lambdas in one batch."""
    arguments = losses.Logistic(*_table(form)), np.ones(100, np.float32)
    return lambda loss, lams: jaxdca.solve_path(loss, penalties.MCP(), lams), arguments


def gradient(form: str) -> Program:
    """Of one such solution, in lambda."""
    value = jax.grad(lambda lam, loss: (jaxdca.solve(loss, penalties.MCP(lam)).x ** 2).sum())
    return value, (np.float32(1), losses.Logistic(*_table(form)))


def cross_validation(form: str) -> Program:
    """The device route's search for five folds of a logistic lasso, as `cross_validate` calls it."""
    from jaxdca.regression.device import programs
    from jaxdca.regression.device.lanes import Lanes
    from jaxdca.regression.placement import open_route
    from jaxdca.regression.table.options import Options

    class Called(Exception):
        pass

    def stop(*arguments: Any) -> None:
        raise Called(*arguments)

    advance, programs.advance_searches = programs.advance_searches, stop
    width, Lanes.width = Lanes.width, lambda *_: 100  # as on a GPU with room
    try:
        with open_route(*_table(form), Options(loss="logistic", penalty="l1", route="device")) as route:
            route.fit([(np.arange(ROWS) % 5 != fold).astype(float) for fold in range(5)], None, lambda n: None)
    except Called as call:
        return advance, call.args
    finally:
        programs.advance_searches, Lanes.width = advance, width
    raise RuntimeError("the device route did not use working sets")


def loops(text: str) -> Iterator[tuple[str, Counter[str]]]:
    """The text of each loop's body, and what one pass launches. Of a conditional, the usual, short branch counts."""
    blocks = dict(re.findall(r"^(?:ENTRY )?%(\S+) \(.*?\{\n(.*?)^\}", text, re.DOTALL | re.MULTILINE))

    def launches(name: str) -> Counter[str]:
        counts = Counter[str]()
        for line in blocks[name].splitlines():
            kind = (found := re.search(r"[\]})] ([a-z-]+)\(", line)) and found[1]
            if kind in ("fusion", "custom-call", "copy", "sort", "scatter"):
                counts["kernels"] += 1
            elif kind == "call":
                counts += launches(re.search(r"to_apply=%([\w.-]+)", line)[1])
            elif kind == "conditional":
                named = re.search(r"branch_computations=\{.*?\}|true_computation=\S+ false_computation=\S+", line)[0]
                branches = re.findall(r"%([\w.-]+)", named)
                counts += min(map(launches, branches), key=Counter.total) + Counter(waits=1)
        return counts

    for test, body in re.findall(r"condition=%([\w.-]+), body=%([\w.-]+)", text):
        yield blocks[body], launches(body) + launches(test) + Counter(waits=1)


def main() -> None:
    programs = {
        f"{kind.__name__}-{form}": (kind, form)
        for kind in (path, cross_validation, gradient)
        for form in ("dense", "sparse")
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=list(programs), default=list(programs))
    names, rows = parser.parse_args().cases, []
    jax.config.update("jax_platforms", "cpu")
    device = topologies.get_topology_desc(platform="cuda", target_config=_as_text(T4), topology="1x1x1").devices[0]
    on_t4 = jax.sharding.NamedSharding(jax.sharding.Mesh([device], ("t4",)), jax.sharding.PartitionSpec())
    for name in names:
        function, arguments = programs[name][0](programs[name][1])
        shapes = jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct(np.shape(leaf), jax.numpy.result_type(leaf), sharding=on_t4), arguments
        )
        compiled = jax.jit(function).lower(*shapes).compile()
        text, scratch = compiled.as_text(), compiled.memory_analysis().temp_size_in_bytes
        trials = {"working_set" in body: counts for body, counts in loops(text) if "/trial/" in body}
        figures = [
            f"{trials[on_set][what]}" if on_set in trials else ""
            for on_set in (True, False)
            for what in ("kernels", "waits")
        ]
        rows.append([name, *figures, f"{scratch / 1e6:.0f}"])
        print(*rows[-1], file=sys.stderr, flush=True)
        if name == "path-dense" and (scratch > MOST_SCRATCH * 4 * ROWS * COLUMNS or trials[True]["waits"] > 1):
            sys.exit(f"{name} needs more than {MOST_SCRATCH} of its matrix, or a trial waits more than once")
    header = ["program", "kernels, working set", "waits", "kernels, whole matrix", "waits", "scratch, MB"]
    report("gpu", table(header, rows))


if __name__ == "__main__":
    main()
