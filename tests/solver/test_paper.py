"""The paper's results, on fewer runs than `python -m bench.paper` makes."""

import numpy as np
import pytest

from bench import paper
from jaxdca import solvers

pytestmark = pytest.mark.usefixtures("optimised")  # these run for longer than they compile


def iterations(cases, method, limit=paper.LIMIT):
    tol = paper.TOLERANCES[cases[0].experiment][-1]
    return np.array([paper.count(paper.errors(case, method, limit)[0], tol) for case in cases])


def assert_defaults_need_fewer_products(cases):
    def mean(method):
        counts = iterations(cases, method)
        return np.mean([paper.products(case, method, k)[0] for case, k in zip(cases, counts, strict=True)])

    assert mean(paper.DEFAULTS) < mean("SPDCAe1")


@pytest.mark.slow
def test_w8a_counts_are_those_of_the_paper():
    cases = list(paper.instances("w8a", 1))
    for method, published in paper.PUBLISHED["w8a"].items():
        ratio = iterations(cases, method).mean() / published[-1]
        assert (0 if method == "PDCAe1" else 0.7) <= ratio <= 1.3, method
    assert_defaults_need_fewer_products(cases)


@pytest.mark.slow
def test_cina_ranks_the_methods_as_the_paper_does():
    cases = list(paper.instances("CINA.test", 1))
    assert np.all(np.diff([iterations(cases, m)[0] for m in ("SPDCAe1", "ADCA", "PDCAe1", "pDCAe")]) > 0)
    assert_defaults_need_fewer_products(cases)


@pytest.mark.slow
def test_poisson_recovery():
    cases = list(paper.instances("poisson", 3))
    best = iterations(cases, "SPDCAe1")
    assert best.mean() < 100
    assert best.mean() < iterations(cases, "PDCAe1").mean() < iterations(cases, "SPDCAe0", 300).mean()
    monotone = [paper.errors(cases[0], method, 500)[0][-1] for method in ("SPDCAe0", "PDCAe0")]
    assert monotone[0] < monotone[1]
    x = paper.products(cases[0], "SPDCAe1", best[0])[1]
    assert np.linalg.norm(x - cases[0].signal) < 0.05 * np.linalg.norm(cases[0].signal)
    assert_defaults_need_fewer_products(cases)


def test_unknown_settings_are_named():
    with pytest.raises(ValueError, match="no method 'pDCAe'; choose from SPDCAe1"):
        solvers.paper("pDCAe", "poisson")
    with pytest.raises(ValueError, match="unknown experiment"):
        solvers.paper("SPDCAe1", "svm")
