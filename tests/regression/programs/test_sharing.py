"""Fits that need no program of their own."""

import jax
import numpy as np
import pytest

from jaxdca import fit_path, penalties
from jaxdca.tracing.process import double_precision
from tests.textbook import regression

X, y = regression()


@pytest.mark.parametrize("penalty", [penalties.MCP(0.7, gamma=2.5), penalties.SCAD(0.7, gamma=4.0, l1_ratio=0.8)])
def test_the_common_form_is_the_same_function(penalty):
    x = np.linspace(-4, 4, 41)
    with double_precision():
        penalty = penalty.replace(factor=np.resize([1.0, 0.0, 2.0], 41))
        common = penalty.shared_form(41)
        assert type(common) is not type(penalty)
        np.testing.assert_allclose([common.g(x), common.h(x)], [penalty.g(x), penalty.h(x)], rtol=1e-14)
        np.testing.assert_allclose(common.subgradient(x), jax.grad(penalty.h)(x), atol=1e-14)


def test_mcp_scad_and_the_options_share_a_program(compiles_nothing):
    fit_path(X, y, n_lams=5)
    with compiles_nothing():
        fit_path(X, y, n_lams=5, penalty="scad", penalty_factor=np.arange(12.0))
        fit_path(X, y, n_lams=5, penalty=penalties.MCP(gamma=2), l1_ratio=0.5, scale_y=True)


def test_they_share_one_under_the_logistic_loss_too(compiles_nothing):
    options = {"n_lams": 5, "lam_ratio": 0.5, "loss": "logistic"}
    fit_path(X, y > np.median(y), **options)
    with compiles_nothing():
        fit_path(X, y > np.median(y), penalty="scad", **options)
