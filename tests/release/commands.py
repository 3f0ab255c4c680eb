"""Models that the command saves, and the tables that it writes from them."""

import contextlib
import io
import tempfile
from pathlib import Path

import pandas as pd

from jaxdca.cli.main import main

from .objects import COUNTS, MIXED, OUTPUTS, TIMES, TWO, X

TABLE = MIXED.assign(**OUTPUTS, count=COUNTS, label=TWO, days=TIMES[:, 0], died=TIMES[:, 1], exposure=X[:, 2] / 5)
FITS = {
    "poisson": "cv --loss poisson --target count --offset exposure",
    "logistic": "cv --loss logistic --target label",
    "cox": "cv --loss cox --time days --event died",
    "outputs": "path --target u,v",
}


def _written(command, *arguments, columns=TABLE.columns):
    """The table that the command writes, given those columns of `TABLE` after its first arguments."""
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        table, output = Path(folder, "in.csv"), Path(folder, "out.csv")
        TABLE[list(columns)].to_csv(table, index=False)
        assert main([*command, str(table), *arguments, "--output", str(output)]) == 0
        return pd.read_csv(output)


def fit(name, *more):
    command, *options = FITS[name].split()
    columns = [*MIXED, *(column for column in TABLE if column in ",".join(options).split(","))]
    common = "--categorical site --categorical ward --penalty l1 --l1-ratio 0.8 --n-lams 4 --lam-ratio 0.1 --tol 1e-9"
    return _written([command], *options, *common.split(), *more, columns=columns)


def predict(name, folder):
    lam = ["--lam", "0.5"] if FITS[name].startswith("path") else []
    return _written(["predict", str(folder / f"command-{name}.jaxdca")], "--keep", "site", *lam)[:4]


def record(folder):
    fits = {name: fit(name, "--save", str(folder / f"command-{name}.jaxdca")) for name in FITS}
    return {
        name: {"fit": fits[name].to_dict("list"), "predict": predict(name, folder).to_dict("list")} for name in FITS
    }
