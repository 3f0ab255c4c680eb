"""Run the notebooks and the code in the manual, and store what they print and draw."""

import argparse
import time
from pathlib import Path

from . import notebooks, pages


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m tools.refresh", description=__doc__)
    parser.add_argument("files", nargs="*", type=Path, help="notebooks or pages; by default, all")
    for file in parser.parse_args().files or [*pages.PAGES, *notebooks.NOTEBOOKS]:
        began = time.perf_counter()
        (notebooks if file.suffix == ".ipynb" else pages).refresh(file.resolve())
        print(f"{file.name}: {time.perf_counter() - began:.0f} s", flush=True)


if __name__ == "__main__":
    main()
