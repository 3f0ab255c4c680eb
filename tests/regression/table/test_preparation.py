"""`prepare=`, against tables that are prepared by hand."""

import json
import pickle
import zipfile

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import jaxdca
from jaxdca import Preparation, cross_validate, fit_path
from jaxdca.sklearn import DCClassifier, DCCoxCV, DCRegressor

N = 200
RNG = np.random.default_rng(0)
DAYS = pd.Timestamp("2020-01-01") + pd.to_timedelta(RNG.integers(0, 900, N), "D")
RAW = pd.DataFrame(
    {
        "id": RNG.permutation(N) + 5000,
        "name": [f"person {i}" for i in range(N)],
        "size": np.where(np.arange(N) % 9 == 0, np.nan, RNG.normal(50, 10, N)),
        "sex": RNG.choice(["f", "m"], N),
        "town": [*RNG.choice(np.array(["north", "south", "west", None]), N - 3), "Atlantis", "Eldorado", "Mu"],
        "since": DAYS,
        "planet": "Earth",
    }
)
TOWN = RAW.town.replace(dict.fromkeys(["Atlantis", "Eldorado", "Mu"], "(other)")).fillna("(missing)")
BY_HAND = pd.DataFrame(
    {
        "size": RAW["size"].fillna(RAW["size"].mean()),
        "size=(missing)": RAW["size"].isna(),
        "sex=m": RAW.sex == "m",
        **{f"town={level}": level == TOWN for level in ("north", "south", "west", "(missing)", "(other)")},
        "since": (DAYS - pd.Timestamp("1970-01-01")).days,
    }
).astype(float)
y = BY_HAND @ np.array([0.1, 2, 1, 0, 1, -1, 0.5, 3, 0.002]) + RNG.standard_normal(N)
OPTIONS = {"penalty": "lasso", "l1_ratio": 0.9, "lams": [0.3, 0.02], "tol": 1e-10}


@pytest.fixture(scope="module")
def path():
    return fit_path(RAW, y, prepare=True, **OPTIONS)


def test_it_is_the_table_prepared_by_hand_and_says_so(path):
    expected = fit_path(BY_HAND, y, **OPTIONS)
    assert list(path.feature_names) == list(BY_HAND) and expected.preparation is None
    np.testing.assert_allclose(path.coef, expected.coef, atol=1e-8)
    np.testing.assert_allclose(path.predict(RAW.iloc[:, :1:-1]), expected.predict(BY_HAND), atol=1e-6)
    words = (
        "identifier",
        "identifier",
        "23 missing",
        "against 'f'",
        "'Atlantis', 'Eldorado', 'Mu' pooled",
        "dates",
        "constant",
    )
    for (name, note), word, column in zip(path.preparation.items(), words, RAW, strict=True):
        assert name == column and word in note and f"{name}: {note}" in path.summary()


AS_TEXT = (
    RAW.assign(since=DAYS.strftime("%d/%m/%Y")).astype(object).map(lambda cell: " NA" if pd.isna(cell) else f"{cell} ")
)
SPELLINGS = {
    "polars": lambda: pl.from_pandas(RAW),
    "arrow": lambda: pa.Table.from_pandas(RAW),
    "nullable": lambda: RAW.convert_dtypes(),
    "categorical": lambda: RAW.astype({"sex": "category", "town": "category"}),
    "text": lambda: AS_TEXT,
    "named months": lambda: RAW.assign(since=DAYS.strftime("%B %d, %Y")),
    "time zones": lambda: RAW.assign(since=DAYS.tz_localize("UTC").tz_convert("Etc/GMT-9")),
    "letter case": lambda: RAW.assign(town=RAW.town.mask(RAW.index % 7 == 1, RAW.town.str.upper())),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_fits_and_predicts_alike(path, spelling):
    other = SPELLINGS[spelling]()
    np.testing.assert_allclose(fit_path(other, y, prepare=True, **OPTIONS).predict(RAW), path.predict(RAW), atol=1e-6)
    np.testing.assert_allclose(path.predict(other), path.predict(RAW), atol=1e-9)


def test_what_the_fit_has_not_seen_is_counted_in_one_warning(path):
    new = RAW[:3].assign(town=["Oz", "Oz", "Mu"], sex=["x", "f", "m"], since=[DAYS[0], None, DAYS[2]])
    with pytest.warns(UserWarning, match="3 cells with an unseen level.*sex 1.*town 2.*1 cell with a missing") as told:
        found = path.predict(new)
    rows = BY_HAND[:3].assign(**{name: float(name == "town=(other)") for name in BY_HAND if "town" in name})
    rows = rows.assign(
        **{"sex=m": [BY_HAND["sex=m"].mean(), 0, 1]}, since=rows.since.mask(rows.index == 1, BY_HAND.since.mean())
    )
    assert len(told) == 1
    np.testing.assert_allclose(found, rows.to_numpy() @ path.coef.T + path.intercept[None])
    with pytest.raises(ValueError, match="'sex' of X has the level 'x'"):
        fit_path(RAW, y, prepare=Preparation(unseen="error"), **OPTIONS).predict(new)


def test_a_level_of_one_row_gets_no_coefficient():
    table = pd.DataFrame({"roof": ["tile"] * 30 + ["tin"] * 20 + ["slate"] * 9 + ["gold"]})
    found = fit_path(table, np.arange(60.0), prepare=True, **OPTIONS)
    predicted = found.predict(table)[:, 1]
    assert len(found.feature_names) == 3 and predicted[-1] == pytest.approx(predicted[:-1].mean())


@pytest.mark.filterwarnings("ignore:the grid ends too soon")
def test_rows_without_a_target_are_as_good_as_absent():
    gaps = np.arange(N) % 11 == 3
    labels = pd.Series(np.where(y > y.median(), "yes", "no")).mask(gaps)
    weights = np.where(gaps, np.nan, 1 + np.arange(N) % 2)
    options = {"loss": "logistic", "prepare": True, **OPTIONS, "lams": [0.3, 0.05]}
    with pytest.warns(UserWarning, match="18 rows without a target"):
        cv = cross_validate(RAW, labels, sample_weight=weights, scoring="auc", **options)
    expected = cross_validate(RAW[~gaps], labels[~gaps], sample_weight=weights[~gaps], scoring="auc", **options)
    np.testing.assert_allclose(cv.scores, expected.scores)
    assert cv.preparation == expected.preparation and "18 rows without a target" in cv.summary()
    assert np.array_equal(np.isnan(cv.held_out_predictions()), gaps)


def test_codes_made_of_digits_are_levels_but_money_is_refused():
    codes = pd.DataFrame({"same": "$5", "record": "011  0  0", "version": np.resize(["1.2.3", "1.10.0"], N)})
    path = fit_path(codes, y, prepare=True, **OPTIONS)
    assert list(path.feature_names) == ["version=1.2.3"]
    with pytest.raises(ValueError, match=r"'\$1,200', which looks like a number"):
        fit_path(codes.assign(fee=np.resize(["$1,200", "$300"], N)), y, prepare=True)


def test_each_step_can_be_set():
    how = Preparation(
        impute=-1, indicators=False, min_rows=1, one_for_two=False, keep="id", drop=["name", "since"], categorical=[],
        drop_constants=False, missing=["west"],
    )  # fmt: skip
    found = fit_path(RAW, y, prepare=how, **OPTIONS)
    towns = [f"town={level}" for level in ("Atlantis", "Eldorado", "Mu", "north", "south", "(missing)")]
    assert list(found.feature_names) == ["id", "size", "sex=f", "sex=m", *towns, "planet=Earth"]
    assert found.preparation["size"] == "numbers; 23 missing set to -1"
    codes = pd.DataFrame({"code": np.arange(N) % 3 * 5, "day": ["01/02/2020", "01/03/2020"] * (N // 2)})
    found = fit_path(codes, y, prepare=Preparation(categorical="code", date_format="%m/%d/%Y"), lams=[1e-3])
    assert list(found.feature_names) == ["code=0", "code=5", "code=10", "day"]
    assert found.coef[0, 3] == pytest.approx(y[1::2].mean() - y[::2].mean(), abs=0.05)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"size": AS_TEXT["size"].mask(RAW.index == 4, "big")}, "row 4 of column 'size' of X is 'big'"),
        ({"size": "$" + AS_TEXT["size"].str.strip().replace("NA", "1")}, r"'size' of X is '\$"),
        ({"size": np.where(RAW.index == 2, np.inf, RAW["size"])}, "row 2 of column 'size' of X is inf"),
        ({"since": ["03/04/2020", "05/04/2020"] * (N // 2)}, "'03/04/2020', which is ambiguous.*date_format"),
        ({"since": AS_TEXT.since.mask(RAW.index == 30, "soon")}, "row 30 of column 'since' of X is 'soon'"),
        ({"sex": [[1]] * N}, "'sex' of X holds neither"),
    ],
)
def test_what_cannot_be_read_is_shown(change, message):
    with pytest.raises(ValueError, match=message):
        fit_path(RAW.assign(**change), y, prepare=True)


@pytest.mark.parametrize("column", ["name", "size", "town", "since", "text", "target"])
@pytest.mark.parametrize("fit", [fit_path, DCRegressor().fit], ids=["fit_path", "estimator"])
def test_each_refusal_points_to_it(column, fit):
    table = RAW.assign(text=AS_TEXT["size"], target=1.0 * np.arange(N))[[column]]
    with pytest.raises(ValueError, match="prepare=True"):
        fit(table, y.mask(RAW.index == 5) if column == "target" else y)


def test_stored_models_predict_alike_and_older_readers_refuse_them(path, tmp_path):
    versions = []
    for model in path, fit_path(BY_HAND, y, **OPTIONS):
        model.save(tmp_path / "model")
        rows = RAW if model.preparation else BY_HAND
        for stored in jaxdca.load(tmp_path / "model"), pickle.loads(pickle.dumps(model)):
            assert np.array_equal(stored.predict(rows), model.predict(rows)) and stored.summary() == model.summary()
        with zipfile.ZipFile(tmp_path / "model") as archive:
            versions.append(json.loads(archive.read("jaxdca.json"))["version"])
    assert versions == [2, 1] and b"person 1" not in pickle.dumps(path)


def test_arrays_estimators_and_the_relatives(path):
    array = np.column_stack([np.arange(N), RAW["size"], BY_HAND.since])
    model = DCRegressor(0.02, penalty="l1", prepare=True).fit(array, y)
    expected = DCRegressor(0.02, penalty="l1").fit(BY_HAND.to_numpy()[:, [0, 1, 8]], y)
    np.testing.assert_allclose(model.predict(array), expected.predict(BY_HAND.to_numpy()[:, [0, 1, 8]]), atol=1e-4)
    assert model.n_features_in_ == 3 and (model.feature_importances_ > 0).tolist() == [False, True, True]
    many = jaxdca.fit_many(RAW, np.column_stack([-y, y]), prepare=True, **OPTIONS)
    np.testing.assert_allclose(many[1].predict(RAW), path.predict(RAW), atol=1e-6)
    stable = jaxdca.stability_selection(RAW, y, prepare=True, n_subsamples=6, per_sample=2)
    assert stable.preparation == path.preparation and "size" in stable.feature_names[stable.selected]
    labels = pd.Series(y > y.median(), dtype=object).mask(RAW.index == 0)
    with pytest.warns(UserWarning, match="1 row without a target"):
        classifier = DCClassifier(0.05, penalty="l1", prepare=True, class_weight="balanced").fit(RAW, labels)
    assert classifier.classes_.tolist() == [False, True] and classifier.score(RAW, y > y.median()) > 0.7
    assert list(classifier.feature_names_in_) == list(RAW) == list(classifier.preparation_)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*the grid ends too soon")
def test_survival_and_many_validations():
    times = pd.DataFrame({"time": RNG.exponential(np.exp(y.mean() - y)), "event": RNG.random(N) < 0.8})
    model = DCCoxCV(5, penalty="l1", prepare=True, seed=3).fit(RAW, times)
    assert model.score(RAW, times) > 0.7
    models = jaxdca.cross_validate_many(RAW, np.column_stack([-y, y]), prepare=True, seed=3, **OPTIONS)
    expected = cross_validate(RAW, y, prepare=True, seed=3, **OPTIONS)
    np.testing.assert_allclose(models[1].scores, expected.scores, rtol=1e-6)
    np.testing.assert_allclose(models.predict(RAW)[:, 1], expected.predict(RAW), atol=1e-6)
    assert models[1].score(RAW, y) == pytest.approx(expected.score(RAW, y))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("study", ["ames", "telco", "dataCar", "pbc"])
def test_real_studies_score_as_well_as_a_pipeline(study):
    from bench import tables

    seeds = range(5 if study == "ames" else 1)  # On Ames, one split turns on where two outlying houses fall.
    ours, theirs = np.mean([tables.compare(tables.STUDIES[study], seed, most_rows=4000) for seed in seeds], axis=0)
    assert ours <= theirs + 0.02 * abs(theirs)
