"""Columns for times, events, weights, offsets, several outputs and categories."""

import pandas as pd
import pytest

import jaxdca
from jaxdca.cli.main import main
from tests.textbook import regression

X, y = regression(n=40, p=3, loss="cox")
TABLE = pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "days": y[:, 0], "died": y[:, 1].astype(int), "from": y[:, 0] // 3})
TABLE = TABLE.assign(arm=["x", "y"] * 20, site=[1, 2, 2, 3] * 10, n=[1, 2, 3, 4, 5] * 8)


@pytest.fixture
def run(tmp_path, capsys):
    def run(columns, options):
        table = TABLE.assign(site=["1.0", *TABLE.site[1:]])  # a level in another spelling
        table[columns.split()].to_csv(source := tmp_path / "in.csv", index=False)
        options = ["--penalty", "l1", "--l1-ratio", "0.9", "--n-lams", "3", *options.split()]
        status = main(["path", str(source), *options, "--o", str(tmp_path / "out.csv")])
        return pd.read_csv(tmp_path / "out.csv") if status == 0 else capsys.readouterr().err

    return run


@pytest.mark.first_is_quick
@pytest.mark.parametrize(
    ("columns", "flags", "features", "target", "options"),
    [
        (
            "died a days arm from site",
            "--loss cox --time days --event died --start from --strata arm --categorical site",
            ["a", "site"], ["from", "days", "died"], {"loss": "cox", "strata": TABLE.arm},
        ),
        (
            "a b days n", "--target days --loss negative-binomial --dispersion 2 --weights n --offset b",
            ["a"], "days", {"loss": "negative-binomial", "dispersion": 2, "sample_weight": TABLE.n, "offset": TABLE.b},
        ),
        ("a b arm site", "--target b,a --categorical arm,site", ["arm", "site"], ["b", "a"], {}),
    ],
    ids=["cox", "counts", "outputs"],
)  # fmt: skip
def test_the_command_fits_what_the_library_does(run, columns, flags, features, target, options):
    frame = TABLE.astype({"site": "category"})[features]
    path = jaxdca.fit_path(frame, TABLE[target], penalty="l1", l1_ratio=0.9, n_lams=3, **options)
    pd.testing.assert_frame_equal(run(columns, flags), path.to_frame(), atol=1e-6)


@pytest.mark.parametrize(
    ("columns", "flags", "message"),
    [
        ("a arm days", "--target days", "give --categorical arm"),
        ("a days site", "--loss cox --time days --event site", "must be 0 (censored) or 1 (event)"),
        ("a days died", "--loss cox --target days", "--time COLUMN and --event COLUMN"),
        ("a days died", "--time days --event died", "need --loss cox"),
        ("a days", "--target days --weights days", "named for two purposes"),
        ("a days", "--target days --categorical arm", "no column is named 'arm'"),
        ("a days", "--target days --categorical a", "looks like an identifier"),
    ],
)
def test_mistakes_are_named(run, columns, flags, message):
    assert message in run(columns, flags)
