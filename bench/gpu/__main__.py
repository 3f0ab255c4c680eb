"""Count the kernels, waits, bytes and memory of whole jobs on a GPU, without one. Its times are estimates.

Each job runs on the CPU, which gives the trips of its loops, and is compiled for the cards, which gives their kernels.
That needs `pip install jax-cuda12-plugin` in the version of jaxlib, and `ptxas` on the path.
"""

import argparse
import os
import sys

import jax

from ..common import report, table
from .cards import CARDS, Card
from .jobs import JOBS
from .rehearsal import Cost, Rehearsal

# The kernels, waits and megabytes of scratch on a T4 that `--check` allows. They are a fifth above those last counted,
# since the trips vary between processors.
LIMITS = {"small-mcp-path": (18_800, 610, 10), "small-sparse-folds": (3000, 76, 30)}
FIGURES = ["kernels", "waits", "moved, GB", "scratch, MB", "peak, MB", "estimate, s"]


def _figures(card: Card, cost: Cost) -> list[str]:
    totals = cost.totals
    counts = f"{totals.kernels:,.0f}", f"{totals.waits:,.0f}", f"{totals.bytes / 1e9:.1f}"
    return [*counts, f"{cost.scratch / 1e6:.0f}", f"{cost.peak / 1e6:.0f}", f"{card.seconds(totals):.2g}"]


def _excesses(name: str, cost: Cost) -> list[str]:
    found = {"kernels": cost.totals.kernels, "waits": cost.totals.waits, "MB of scratch": cost.scratch / 1e6}
    pairs = zip(found.items(), LIMITS[name], strict=True)
    return [f"{name} takes {value:.0f} {what}, and may take {most}" for (what, value), most in pairs if value > most]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    full_size = [name for name in JOBS if name not in LIMITS]
    parser.add_argument("--jobs", nargs="+", choices=JOBS, default=full_size, metavar="JOB", help=", ".join(JOBS))
    parser.add_argument("--cards", nargs="+", choices=CARDS, default=list(CARDS), help="the first one sizes the lanes")
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--compile", action="store_true", help="only time the compilation, which JAX 0.7.2 can do too")
    mode.add_argument("--check", action="store_true", help="hold two small jobs on a T4 to their limits, as CI does")
    args = parser.parse_args()
    os.environ["JAXDCA_CACHE"] = "off"
    os.environ["JAX_SKIP_CUDA_CONSTRAINTS_CHECK"] = "1"  # That check needs a driver, and compiling does not.
    jax.config.update("jax_platforms", "cpu")
    cards = ["T4"] if args.check else args.cards
    rows = []
    failures = []
    for name in LIMITS if args.check else args.jobs:
        job = JOBS[name]()
        rehearsal = Rehearsal(CARDS[cards[0]])
        with rehearsal.running():
            if not job.run():
                failures.append(f"{name} did not converge")
        for label in cards:
            card = CARDS[label]
            if args.compile:
                figures = [f"{rehearsal.seconds_to_compile(card):.1f}"]
            else:
                figures = _figures(card, rehearsal.cost(card))
            rows.append([name, f"{job.data_bytes / 1e6:.0f}", label, *figures])
            print(*rows[-1], file=sys.stderr, flush=True)
            if args.check:
                failures += _excesses(name, rehearsal.cost(card))
    report("gpu", table(["job", "data, MB", "card", *(["compiling, s"] if args.compile else FIGURES)], rows))
    sys.exit("\n".join(failures) or None)


if __name__ == "__main__":
    main()
