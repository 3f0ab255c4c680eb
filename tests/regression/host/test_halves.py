"""The second core changes nothing but the time."""

import threading

import numpy as np
import pytest
import scipy.sparse

from jaxdca import fit_path
from jaxdca.regression.host import covariance, halves, route, settings
from jaxdca.regression.runtime import has_second_core, one_blas_thread
from tests.textbook import assert_certified, regression


@pytest.mark.numerical
@pytest.mark.parametrize(
    ("loss", "n", "form"),
    [("squared", 61, np.array), ("squared", 11, np.asfortranarray), ("logistic", 61, np.array),
     ("logistic", 61, scipy.sparse.csr_array)],
)  # fmt: skip
def test_a_fit_in_halves_is_the_same_on_one_core_and_two(loss, n, form, monkeypatch):
    monkeypatch.setattr(settings, "WORTH_HALVING", 0)
    (X, y), options, threads, paths = (
        regression(n=n, loss=loss),
        {"loss": loss, "penalty": "l1"},
        threading.enumerate(),
        [],
    )
    for free in True, False:
        for module in route, covariance:
            monkeypatch.setattr(module, "has_second_core", lambda free=free: free)
        paths.append(fit_path(form(X), y, n_lams=30, **options))
    assert_certified(paths[0], X, y, **options)
    np.testing.assert_array_equal(paths[0].coef, paths[1].coef)
    assert set(threading.enumerate()) <= set(threads)


def test_the_helper_has_the_callers_error_state_and_passes_its_errors_on():
    begun = threading.Event()

    def divide():
        begun.set()
        return np.ones(1) / 0

    with halves.second_core(), np.errstate(divide="raise"), pytest.raises(FloatingPointError):
        halves.both(lambda: begun.wait(30) or pytest.fail("no other thread took the second half"), divide)


def test_no_core_is_taken_while_another_fit_runs():
    with one_blas_thread():
        assert not has_second_core()
