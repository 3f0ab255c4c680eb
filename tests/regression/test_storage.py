import json
import os
import pickle
import zipfile

import numpy as np
import pandas as pd
import pytest

import jaxdca
from jaxdca import cross_validate, fit_path, losses, penalties
from tests.textbook import regression

X, y = regression()
FRAME = pd.DataFrame(X).add_prefix("é").assign(site=pd.Categorical(np.arange(60) % 3), kind=["a", "b=c"] * 30)
GROUPS = penalties.GroupLasso(groups=np.arange(12) // 3)


def assert_same(found, expected, place="result"):
    assert type(found) is type(expected), place
    if isinstance(expected, np.ndarray):
        assert found.dtype == expected.dtype, place
        np.testing.assert_array_equal(found, expected, place)
    elif isinstance(expected, tuple | dict):
        assert len(found) == len(expected), place
        for key in range(len(found)) if isinstance(found, tuple) else found.keys() - {"_family"}:
            assert_same(found[key], expected[key], f"{place}.{key}")
    elif hasattr(expected, "__dict__"):
        assert_same(vars(found), vars(expected), place)
    else:
        assert found == expected, place


@pytest.mark.parametrize(
    "make",
    [
        pytest.param(lambda: cross_validate(FRAME, y, penalty="auto", relax=True, n_lams=6), marks=pytest.mark.colab),
        lambda: cross_validate(X, y, penalty=[GROUPS, "l1"], n_lams=3, offset=y / 2),
        lambda: fit_path(X.astype(np.float32), y, lams=[0.1, 0.5]),
        lambda: fit_path(FRAME, np.where(y > 1, "ja", "nö"), loss="logistic", penalty="l1", n_lams=3),
        lambda: fit_path(X, pd.Series(np.digitize(y, [0, 2]).astype(str)), loss="multinomial", penalty="l1", n_lams=3),
        lambda: fit_path(X, pd.DataFrame({"a": y, "b": -y}), penalty="l1", n_lams=3),
        lambda: cross_validate(
            *regression(loss="cox"), loss="cox", penalty="l1", strata=FRAME["kind"], n_lams=3, relax=True
        ),
    ],
)
def test_a_file_gives_back_what_pickle_does(make, tmp_path):
    result = make()
    result.save(str(tmp_path / "model"))
    assert [file.name for file in tmp_path.iterdir()] == ["model"]
    assert_same(found := jaxdca.load(tmp_path / "model"), pickle.loads(pickle.dumps(result)))
    rows = X if getattr(result, "path", result).feature_names is None else FRAME
    np.testing.assert_array_equal(found.predict(rows, 0.0), result.predict(rows, 0.0))
    assert found.summary() == result.summary()


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    fit_path(X, y, n_lams=5).save(file := tmp_path_factory.mktemp("saved") / "model")
    return file


def test_numpy_and_json_alone_can_read_it(saved):
    with np.load(saved, allow_pickle=False) as archive:
        index = json.loads(archive["jaxdca.json"])
        assert (index["version"], index["result"]["kind"]) == (1, "path")
        np.testing.assert_array_equal(archive[index["result"]["coef"]["file"]], jaxdca.load(saved).coef)


def test_every_truncation_is_refused_and_no_flipped_bit_changes_a_result(saved, tmp_path):
    data, file, expected = saved.read_bytes(), tmp_path / "model", jaxdca.load(saved)
    for end in range(0, len(data), 23):
        file.write_bytes(data[:end])
        with pytest.raises(ValueError, match="cut short|is empty"):
            jaxdca.load(file)
        file.write_bytes(data[:end] + bytes([data[end] ^ 4]) + data[end + 1 :])
        try:
            assert_same(jaxdca.load(file), expected)
        except ValueError as error:
            assert "damaged" in str(error) or "not a model" in str(error)


def rewritten(saved, file, change):
    with zipfile.ZipFile(saved) as old, zipfile.ZipFile(file, "w") as new:
        members = {name: old.read(name) for name in old.namelist()}
        change(index := json.loads(members["jaxdca.json"]))
        for name, content in (members | {"jaxdca.json": json.dumps(index)}).items():
            new.writestr(name, content)
        with new.open("objects.npy", "w") as part:
            np.save(part, np.array([{}]))


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda saved, file: file.write_text("a,b\n1,2\n"), "not a model saved by jaxdca$"),
        (lambda saved, file: file.write_bytes(pickle.dumps([1])), "looks like a pickle"),
        (lambda saved, file: np.savez(file, coef=y), "not a model saved by jaxdca$"),
        (lambda *files: rewritten(*files, lambda index: index.update(version=99, result=0)), "version 99.*Upgrade"),
        (lambda *files: rewritten(*files, lambda index: index["result"].pop("coef")), "damaged"),
        (
            lambda *files: rewritten(*files, lambda index: index["result"].update(lams=index["result"]["scale"])),
            "fit together",
        ),
        (
            lambda *files: rewritten(*files, lambda index: index["result"]["coef"].update(file="objects.npy")),
            "allow_pickle",
        ),
    ],
)
def test_other_files_are_named_for_what_they_are(write, message, saved, tmp_path):
    write(saved, tmp_path / "other.npz")
    with pytest.raises(ValueError, match=message):
        jaxdca.load(tmp_path / "other.npz")


def test_a_failed_save_leaves_the_old_file(saved, tmp_path, monkeypatch):
    (file := tmp_path / "model").write_text("old")
    monkeypatch.setattr(np.lib.format, "write_array", lambda *_, **__: (_ for _ in ()).throw(OSError("full")))
    with pytest.raises(OSError, match="full"):
        jaxdca.load(saved).save(file)
    assert [(each.name, each.read_text()) for each in tmp_path.iterdir()] == [("model", "old")]
    for place, message in (tmp_path, "is a folder"), (tmp_path / "none" / "model", "does not exist"):
        with pytest.raises(ValueError, match=message):
            jaxdca.load(saved).save(place)


def test_what_needs_code_is_refused(tmp_path):
    class Doubled(losses.Squared):
        inverse_link = staticmethod(lambda u: 2 * u)

    with pytest.raises(ValueError, match="need its code"):
        fit_path(X, y, loss=Doubled, lams=1).save(tmp_path / "model")
    assert not list(tmp_path.iterdir())


def test_a_family_of_your_own_and_an_infinite_setting_are_saved(tmp_path):
    family = type("Mine", (losses.RowLoss,), {"family": "mine", "row": lambda self, u, b: (u - b) ** 2 / 2})
    cv = cross_validate(X, y, loss=family, penalty=penalties.CappedL1(theta=np.inf), lams=[0.1], cv=2)
    cv.save(tmp_path / "model")
    found = jaxdca.load(tmp_path / "model")
    assert (found.path.loss, found.penalty.theta) == ("mine", np.inf)
    np.testing.assert_array_equal(found.predict(X), cv.predict(X))


def test_a_drive_that_refuses_chmod_is_written_to_and_the_file_stays_private(saved, tmp_path, monkeypatch):
    def refused(*arguments, **options):
        raise PermissionError("Operation not permitted")

    (file := tmp_path / "model").touch(0o600)
    monkeypatch.setattr(os, "chmod", refused)
    jaxdca.load(saved).save(file)
    assert file.read_bytes() == saved.read_bytes() and file.stat().st_mode & 0o077 == 0


def test_a_huge_file_is_refused_without_being_read(saved, tmp_path):
    with open(table := tmp_path / "table.csv", "wb") as file:
        file.write(b"a,b\n")
        file.truncate(2**40)  # a hole, which takes no room
    with pytest.raises(ValueError, match="not a model saved by jaxdca"):
        jaxdca.load(table)

    (padded := tmp_path / "model").write_bytes(saved.read_bytes())
    with (
        zipfile.ZipFile(padded, "a", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
        archive.open("zeros", "w") as part,
    ):
        part.writelines([bytes(10**7)] * 80)
    with pytest.raises(ValueError, match=r"would unpack to 800 MB, over the limit of \d+ MB.*max_bytes"):
        jaxdca.load(padded)
    assert_same(jaxdca.load(padded, max_bytes=1e9), jaxdca.load(saved))


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda cv: cv["path"].update(loss="poison"), "its loss 'poison' is none of"),
        (lambda cv: cv["path"].update(loss="logistic"), "see 'loss'"),
        (lambda cv: cv["path"].update(intercept=cv["scores"]), "see 'intercept'"),
        (lambda cv: cv["path"].update(status=cv["mean"]), "see 'status'"),
        (lambda cv: cv.update(index_best=99), "index_best is 99, but must be a whole number from 0 to 4"),
        (lambda cv: cv.update(index_1se=-1), "index_1se is -1"),
        (lambda cv: cv.update(blend=0.5), "see 'blend'"),
    ],
)
def test_an_edited_file_is_refused(edit, message, tmp_path):
    cross_validate(*regression(loss="poisson"), loss="poisson", penalty="l1", n_lams=5).save(tmp_path / "model")
    rewritten(tmp_path / "model", tmp_path / "edited", lambda index: edit(index["result"]))
    with pytest.raises(ValueError, match=message):
        jaxdca.load(tmp_path / "edited")
