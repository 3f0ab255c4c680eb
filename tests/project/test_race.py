"""The race must time a solver only at the accuracy asked for, and say when a peer is absent or too slow."""

import numpy as np
import pytest

from bench import data, entrant, race, scoreboard


@pytest.mark.slow
def test_a_peer_is_timed_at_equal_accuracy_or_reported_as_missing_or_unfinished(tmp_path, monkeypatch):
    X, y = data.correlated(80, 60)
    X = data.standardised(X)
    work = data.Workload(X, y, "squared", np.max(abs(X.T @ y)) / 80 * np.geomspace(1, 0.05, 10))
    entrant.save(work, tmp_path / "work.npz")
    monkeypatch.delenv("JAXDCA_ADELIE_PYTHON", raising=False)

    row = race._row(work, tmp_path / "work.npz", "l1", ["adelie", "scikit-learn"], cap=20)
    assert scoreboard.cell(row["adelie"], 1e-6) == "missing"
    for target in race.TARGETS:
        result = row["scikit-learn"][str(target)]
        assert result["passed"] and len(result["violation"]) == 10 and max(result["violation"]) <= target

    hurried = race._row(work, tmp_path / "work.npz", "l1", ["scikit-learn"], cap=1e-6)["scikit-learn"]
    assert scoreboard.cell(hurried, 1e-6) == "unfinished at 1e-06"
    ours = {str(target): {"passed": True, "seconds": 1.5e-7} for target in race.TARGETS} | {"version": "0"}
    tables = scoreboard.tables({"l1": {"small": {"jaxdca": ours, "scikit-learn": hurried}}}, race.TARGETS)
    assert "| small | 1.5e-07 | unfinished at 1e-06 | over 6.6x |" in tables


def test_a_peer_that_ends_early_is_set_against_our_time_on_its_lambdas(tmp_path, monkeypatch):
    work = data.Workload(np.eye(3), np.ones(3), "squared", np.geomspace(1, 0.1, 10))
    entrant.save(work, tmp_path / "work.npz")

    def events(name, setting, path, penalty, caps):
        """We take a second for each lambda. The peer takes 8 s for four of them at 1e-6, and for all at 1e-3."""
        ours = name == "jaxdca"
        counts = {target: len(np.load(path)["lams"]) if ours or target == 1e-3 else 4 for target in caps}
        results = [{"target": t, "seconds": n if ours else 8, "violation": [0] * n} for t, n in counts.items()]
        return [{"version": "0"}, *({"passed": True, **result} for result in results)]

    monkeypatch.setattr(race, "_events", events)
    row = race._row(work, tmp_path / "work.npz", "scad", ["jaxdca", "pycasso"], cap=20)
    tables = scoreboard.tables({"scad": {"small": row}}, race.TARGETS)
    assert "| small | 10 | 8 for 4 lambdas (we: 4) | 2.0x |" in tables
    assert "| small | 10 | 8 | 0.8x |" in tables
