"""Running the code on a page of the manual.

A `python` block may be followed by a `text` block, which is what it prints, and then by an image, which is what it
draws. In a `console` block, each `$ jaxdca` line is followed by what it prints.
"""

import contextlib
import io
import itertools
import math
import re
import shlex
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt

from jaxdca.cli.main import main

from . import ROOT, small_png

_BLOCK = re.compile(
    r"```(?P<language>python|console)\n(?P<code>.*?)```\n(?:\n```text\n.*?```\n)?(?=\n!\[[^]]*]\((?P<image>[^)]*)\))?",
    re.DOTALL,
)
_NUMBER = re.compile(r"(-?\d+\.\d*(?:e[-+]\d+)?|-?\d+e[-+]\d+)")
_STYLE = {"figure.figsize": (8, 3), "figure.constrained_layout.use": True}
_LONGEST = 30  # lines of a block

PAGES = [page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if _BLOCK.search(page.read_text())]


def _printed(action: Callable[..., Any], *arguments: Any) -> str:
    with contextlib.redirect_stdout(output := io.StringIO()):
        if status := action(*arguments):
            raise ValueError(f"{arguments} ended with status {status}")
    return "".join(f"{line.rstrip()}\n" for line in output.getvalue().splitlines())


def _session(code: str) -> str:
    commands = [line for line in code.splitlines() if line.startswith("$ jaxdca ")]
    text = "".join(f"{line}\n{_printed(main, shlex.split(line)[2:])}" for line in commands)
    return re.sub(r" in [\d.]+ s\b", " in ... s", text)


def run(page: Path) -> tuple[str, dict[Path, bytes]]:
    """The page with the outputs that its code gives now, and the pictures that it draws."""
    names, pictures = {"__name__": __name__}, {}

    def rerun(block: re.Match[str]) -> str:
        if block["language"] == "console":
            return f"```console\n{_session(block['code'])}```\n"
        if block["code"].count("\n") >= _LONGEST:
            raise ValueError(f"{page.name} has a block of {_LONGEST} lines or more")
        output = _printed(exec, block["code"], names)
        if plt.get_fignums():
            if not block["image"]:
                raise ValueError(f"{page.name} draws a picture that it does not show")
            plt.savefig(png := io.BytesIO(), format="png", dpi=80)
            pictures[page.parent / block["image"]] = png.getvalue()
            plt.close("all")
        return f"```python\n{block['code']}```\n" + f"\n```text\n{output}```\n" * bool(output)

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), plt.rc_context(_STYLE):
        return _BLOCK.sub(rerun, page.read_text()), pictures


def differences(stored: str, fresh: str) -> list[tuple[str, str]]:
    """The lines that differ by more than another machine's rounding would explain."""

    def agree(old: str, new: str) -> bool:
        digits, _, exponent = old.partition("e")
        last_place = 10.0 ** (int(exponent or 0) - len(digits.partition(".")[2]))
        return math.isclose(float(old), float(new), rel_tol=1e-3, abs_tol=max(1.01 * last_place, 1e-6))

    def same(old: str, new: str) -> bool:
        a, b = _NUMBER.split(old), _NUMBER.split(new)
        return [word.split() for word in a[::2]] == [word.split() for word in b[::2]] and all(
            map(agree, a[1::2], b[1::2])
        )

    pairs = itertools.zip_longest(stored.splitlines(), fresh.splitlines(), fillvalue="(no line)")
    return [pair for pair in pairs if not same(*pair)]


def refresh(page: Path) -> None:
    text, pictures = run(page)
    page.write_text(text)
    for file, png in pictures.items():
        file.write_bytes(small_png(png))
