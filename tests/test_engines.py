"""Random problems of the sweep on every path through the engines. Together they have every family and penalty."""

import numpy as np
import pytest

from bench import sweep
from bench.sweep import FAMILIES, PENALTIES, SHAPES, Case

pytestmark = [pytest.mark.numerical, pytest.mark.first_is_quick]


def cases(shift, families=FAMILIES):
    """Each engine pairs the families with the penalties, shapes and dtypes in another way."""
    places = [FAMILIES.index(family) + shift for family in families]
    return pytest.mark.parametrize(
        "kind",
        [
            (family, PENALTIES[i % len(PENALTIES)], SHAPES[i % 2], np.float32 if i % 3 == 1 else np.float64, i % 4 == 3)
            for family, i in zip(families, places, strict=True)
        ],
        ids=lambda kind: f"{kind[0]}-{kind[1]}-{kind[3].__name__}",
    )


def outcomes(check, kind, count):
    found = [check(Case(*kind, seed)) for seed in range(count)]
    assert [outcome.faults for outcome in found] == [[]] * count
    statuses = [status for outcome in found for status in outcome.statuses]
    assert statuses.count(0) >= 0.75 * len(statuses), "a solver that certifies nothing has no false certificate either"
    return found


@cases(0)
def test_solve_on_the_whole_matrix(kind):
    outcomes(sweep.check_solve, kind, 12)


@cases(2)
def test_solve_path_on_working_sets(kind):
    outcomes(sweep.check_working_sets, kind, 4)


@cases(6)
def test_the_host_route_on_small_tables(kind):
    outcomes(sweep.check_fit_path, kind, 12)


@pytest.mark.slow
def test_a_fit_is_certified_where_the_mean_of_a_row_without_weight_overflows():
    outcome = sweep.check_fit_path(Case("tweedie", "group-scad", (12, 24), np.float64, False, 2282))
    assert outcome.statuses == [0] * 5
    assert outcome.faults == []


@cases(0, ["squared", "logistic", "multinomial", "cox", "outputs"])
def test_the_host_route_with_a_gram_matrix_in_single_precision(kind):
    found = outcomes(sweep.check_large_gram, kind, 3)
    assert any(outcome.hessians & {"rounded Gram", "rounded Repeated"} for outcome in found)


@cases(6, ["squared", "poisson", "multinomial", "cox"])
def test_the_host_route_with_products(kind):
    assert all("Products" in str(outcome.hessians) for outcome in outcomes(sweep.check_products, kind, 2))


@cases(0, ["squared", "logistic", "poisson", "gamma", "cox"])
def test_the_device_route(kind):
    outcomes(sweep.check_device, kind, 3)


@pytest.mark.slow
@cases(1, ["squared"])
def test_many_targets_on_one_gram_matrix(kind):
    outcomes(sweep.check_targets, kind, 3)
