"""A part of `bench.sweep_multipliers`, which checks certificates by CVXPY."""

import numpy as np
import pytest

from bench import sweep_multipliers as sweep
from jaxdca import solve

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("kind", sweep.kinds(56)[3::6], ids=lambda kind: "-".join(kind[:3]))
def test_every_fit_is_certified_and_right(kind):
    counts = sweep.check(kind, 2 if kind.on_table else 4)
    assert counts[0] == counts["fits"] >= 4 and not counts["false certificate"]


def test_the_check_sees_a_wrong_point_and_wrong_multipliers():
    case = sweep.Case(sweep.kinds(1)[0], 0)
    sol = solve(case.loss(), case.penalty(case.lam), constraint=case.constraints())
    x, multipliers = np.asarray(sol.x), np.asarray(sol.multipliers[0])
    assert case.error(x, case.lam, multipliers) < 1e-6
    assert case.error(x * 1.001, case.lam, multipliers) > 1e-5 < case.error(x, case.lam, 1.05 * multipliers)
