"""Other cores change nothing but the time."""

import threading

import numpy as np
import pytest
import scipy.sparse

from jaxdca import fit_path
from jaxdca.regression.host import covariance, route, threads
from jaxdca.regression.runtime import free_cores, one_blas_thread
from jaxdca.solver.newton import settings
from tests.textbook import assert_certified, regression


@pytest.mark.numerical
@pytest.mark.parametrize(
    ("loss", "n", "form"),
    [("squared", 61, np.array), ("squared", 11, np.asfortranarray), ("logistic", 61, np.array),
     ("logistic", 61, scipy.sparse.csr_array)],
)  # fmt: skip
@pytest.mark.parametrize("cores", [2, 5])
def test_a_fit_in_parts_is_the_same_however_many_cores_are_free(cores, loss, n, form, monkeypatch):
    monkeypatch.setattr(settings, "THREAD_WORK", 1e-9)
    monkeypatch.setattr(threads, "cores", lambda: cores)
    X, y = regression(n=n, loss=loss)
    options = {"loss": loss, "penalty": "l1"}
    before = threading.enumerate()
    paths = []
    for free in cores, 2, 1:
        for module in route, covariance:
            monkeypatch.setattr(module, "free_cores", lambda free=free: free)
        paths.append(fit_path(form(X), y, n_lams=30, **options))
        np.testing.assert_array_equal(paths[-1].coef, paths[0].coef)
    assert_certified(paths[0], X, y, **options)
    assert set(threading.enumerate()) <= set(before)


def test_every_core_gets_a_part(monkeypatch):
    monkeypatch.setattr(threads, "cores", lambda: 5)
    all_there = threading.Barrier(5)

    def meet(part):
        all_there.wait(30)
        return list(range(12)[part])

    with threads.on_cores(5):
        assert sum(threads.in_parts(meet, 12, np.inf), []) == list(range(12))


def test_the_helper_has_the_callers_error_state_and_passes_its_errors_on():
    begun = threading.Event()

    def divide():
        begun.set()
        return np.ones(1) / 0

    with threads.on_cores(2), np.errstate(divide="raise"), pytest.raises(FloatingPointError):
        threads.side_by_side([lambda: begun.wait(30) or pytest.fail("no other thread took the second part"), divide])


def test_no_core_is_taken_while_another_fit_runs():
    with one_blas_thread():
        assert free_cores() == 1
