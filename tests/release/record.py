"""Record a release: `python -m tests.release.record NAME` writes a folder of that name, a version or a commit.

Run it once, on the released commit, with the oldest supported NumPy and JAX: newer ones read their files, and
the reverse is not promised. Never record a version again.
"""

import json
import pickle
import sys
from pathlib import Path

import joblib
import numpy as np

from . import commands, interface, objects


def _write(file, entries):
    """One entry to a line."""
    lines = (
        f"{json.dumps(name)}: {json.dumps(value, default=lambda a: np.asarray(a).tolist())}"
        for name, value in entries.items()
    )
    file.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def main():
    folder = Path(__file__).parent / sys.argv[1]
    folder.mkdir()
    _write(folder / "interface.json", interface.describe())
    made = objects.make()
    (folder / "objects.pickle").write_bytes(pickle.dumps(made))
    joblib.dump(made, folder / "objects.joblib", compress=3)
    (saved := folder / "saved").mkdir()
    for name, value in made.items():
        if hasattr(value, "save"):
            value.save(saved / objects.file_name(name))
    _write(folder / "commands.json", commands.record(saved))
    _write(folder / "uses.json", {name: objects.use(name, value) for name, value in made.items()})


if __name__ == "__main__":
    main()
