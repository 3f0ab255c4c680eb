"""The rules that both drivers share, on NumPy arrays. None of these tests compiles anything."""

import itertools

import numpy as np
import pytest

from jaxdca.solver.certificate import Scales, certifies, unless_broken
from jaxdca.solver.newton import accept, cost, escape, forcing, predict, select, settings

EPS = np.finfo(float).eps


@pytest.fixture(autouse=True)
def on_numpy(compiles_nothing):
    with compiles_nothing():
        yield


def test_the_support_goes_first_then_blocking_violators_then_violators_then_the_rest():
    ratio = np.array([50.0, 0.1, 2.0, 1.5, 0.0, 3.0, np.nan])
    place = np.arange(7)
    ranks = select.priority(ratio, np.isin(place, [2, 3, 5]), place == 4, place == 3)
    assert np.argsort(-ranks).tolist() == [4, 3, 5, 2, 6, 0, 1]
    assert np.flatnonzero(~select.screen(ranks)).tolist() == [1]


@pytest.mark.parametrize("n_support", [0, 10, 600])
def test_a_set_holds_its_support_and_grows_by_steps(n_support):
    ranks = select.priority(np.full(5000, 2.0), np.zeros(5000, bool), np.arange(5000) < n_support)
    support, size = select.set_size(ranks, 1, 20)
    assert support == n_support + 1 and support + 20 <= size <= max(2 * support, support + 20)
    ranks[n_support + 3 :] = 0
    assert select.set_size(ranks, 1, 20)[1] == support + 3


def test_a_step_is_accepted_unless_it_rises_by_more_than_rounding_or_is_not_finite():
    old = accept.Progress(1.0, 0.1, 0.0)
    objective = np.array([0.5, 1 + EPS, 1 + 1e-9, np.nan, -np.inf, 0.5])
    residual = np.array([1, 1, 0, 0, 0, np.inf])
    with np.errstate(invalid="ignore"):
        accepted = accept.descends(old, objective, residual, accept.rounding_error(old.objective, 1.0, EPS))
    assert accepted.tolist() == [True, True, False, False, False, False]


def run(loss, slope, curvature, x, rounds=200):
    """Run damped Newton on a function of one number, by the shared rules alone."""
    progress = accept.Progress(loss(x), abs(slope(x)), accept.first_damping(strictly_convex=True))
    objectives = []
    with np.errstate(all="ignore"):
        while progress.residual > 1e-12 and not accept.has_stalled(progress, EPS) and len(objectives) < rounds:
            step = -slope(x) / (curvature(x) + accept.model_damping(progress.damping, quadratic=False))
            found = loss(x + step), abs(slope(x + step)), accept.rounding_error(progress.objective, 0.0, EPS)
            accepted = accept.descends(progress, *found)
            shown = accept.shown_curvature(found[0] - loss(x), slope(x), step, np.float64(1))
            progress = accept.after_step(progress, accepted, *found, shown)
            x = x + step if accepted else x
            objectives.append(progress.objective)
    return x, progress, objectives


@pytest.mark.parametrize("start", [-30.0, -3.0, 5.0])
def test_damping_brings_newton_home_from_where_it_would_diverge(start):
    x, progress, objectives = run(lambda x: np.exp(x) - 2 * x, lambda x: np.exp(x) - 2, np.exp, np.float64(start))
    assert x == pytest.approx(np.log(2), abs=1e-11) and not accept.has_stalled(progress, EPS)
    assert np.all(np.diff(objectives) <= 1e-14)


@pytest.mark.parametrize("elsewhere", [np.nan, 1.0])
def test_a_search_that_gains_nothing_stalls(elsewhere):
    _, progress, objectives = run(lambda x: np.where(x == 0, 1.0, elsewhere), np.ones_like, np.ones_like, np.float64(0))
    assert accept.has_stalled(progress, EPS) and len(objectives) < 100


def test_the_forcing_term_follows_the_error_down_to_below_the_tolerance():
    errors = np.array([1.0, 1e-3, 0.0])
    tolerances = forcing.inner_tolerance(1e-8, errors)
    assert np.all(tolerances[:2] < errors[:2]) and tolerances[0] > tolerances[1] > 1e-8 > tolerances[2] > 0
    budgets = forcing.inner_budget(np.array([0, 100_000]), lasts=False)
    assert 0 < budgets[0] < forcing.inner_budget(np.array(0), lasts=True) < budgets[1]


def test_predictions_are_exact_on_lines_and_parabolas():
    known = np.array([1.0, 0.9, 0.7])
    ahead = np.array([0.6, 0.4])
    line = 3 - 2 * known
    ratios = predict.step_ratio(ahead, known[2], known[1])
    np.testing.assert_allclose(predict.extrapolate(line[2], line[2] - line[1], ratios), 3 - 2 * ahead)
    weights = predict.gradient_weights(ahead, list(known))
    np.testing.assert_allclose(weights @ (1 + np.log(known)) ** 2, (1 + np.log(ahead)) ** 2)


@pytest.mark.parametrize(("known", "lam"), [([1.0, 0.5], 0.1), ([1.0, 1.0, 0.5], 0.1), ([1.0, 0.9, 0.5], 0.0)])
def test_without_a_parabola_the_prediction_is_a_line(known, lam):
    np.testing.assert_allclose(predict.gradient_weights(np.array([lam]), known) @ known, [lam], atol=1e-15)


def test_a_path_without_a_last_step_is_not_extrapolated_and_a_tiny_step_not_far():
    assert predict.step_ratio(0.5, 1.0, 1.0) == predict.step_ratio(0.5, 1.0, np.nan) == 0
    assert abs(predict.gradient_weights(np.array([0.1]), [1 + 2e-9, 1 + 1e-9, 1.0])).max() < 1000


def test_waypoints_leave_no_long_jump_and_keep_every_lambda():
    lams = np.array([0.9, 0.9, 0.1, 0.09, 0.0])
    along, places = map(np.array, predict.waypoints(False, 2.0, lams))
    np.testing.assert_array_equal(along[places >= 0], lams)
    assert places[places >= 0].tolist() == [0, 1, 2, 3, 4]
    assert np.all(along[:-1] / np.r_[2.0, along[:-2]] >= settings.LONGEST_JUMP)
    assert predict.waypoints(True, 2.0, lams)[0] == lams.tolist()


@pytest.mark.parametrize("bounded", [False, True])
def test_the_exchange_is_the_best_that_brute_force_finds(bounded):
    n_found = 0
    for rng in map(np.random.default_rng, range(30)):
        X = (rng.standard_normal((40, 1)) + 0.3 * rng.standard_normal((40, 6))) * rng.choice([-1, 1], 6)
        y = X @ rng.standard_normal(6)
        x = np.r_[rng.standard_normal(2), np.zeros(4)]
        H = X.T @ X
        lower = np.where(x == 0, 0 if bounded else -np.inf, -np.inf)
        candidates = [x]
        for source, target in itertools.product(range(2), range(2, 6)):
            moved = x.copy()
            moved[[source, target]] = 0, x[source] * np.sign(H[source, target])
            candidates += [moved] if np.all(moved >= lower) else []
        best = min(candidates, key=lambda x, X=X, y=y: np.sum((X @ x - y) ** 2))
        slots = escape.Slots(x, X.T @ (X @ x - y), H.diagonal(), np.zeros(6), None, lower, np.full(6, np.inf))
        pairs = np.arange(6)[:, None], np.arange(6)[None], H
        np.testing.assert_allclose(x + escape.best_exchange(x, *pairs, escape.exchange_gains(slots, *pairs)), best)
        n_found += best is not x
    assert n_found > 10


def test_of_two_similar_columns_only_the_stronger_enters():
    H = 0.1 * np.array([[1, 0.9, 0, 0], [0.9, 1, 0, 0], [0, 0, 1, 0], [0, 0, 0, 9]])
    gradient = np.array([-2.0, -3.0, 2.0, 2.0])
    due = escape.runs_on(np.zeros(4), abs(gradient), H.diagonal(), 0.0, concavity=1 / 3)
    np.testing.assert_allclose(escape.joint_entry(due, abs(gradient), gradient, H, 0.0), [0, 30, -20, 0])
    assert not escape.joint_entry(due & (np.arange(4) == 2), abs(gradient), gradient, H, 0.0).any()


def test_the_residual_counts_what_an_intercept_leaks_into_uncentred_columns():
    scales = Scales(None, np.array([2.0, 0.5, 10.0]), 1, 0.25)
    violations = np.array([[1.0, -0.5, 0.0], [1.0, 0.0, -4.0], [0.0, 0.0, 10.0]])
    np.testing.assert_allclose(scales.residual(violations), [1, 0.6, 1])
    np.testing.assert_allclose(scales.replace(leak=None).residual(violations), [1, 0.5, 1])


def test_nothing_is_certified_that_is_not_finite():
    residual = unless_broken(np.zeros(3), np.array([[1.0, 1.0], [1.0, np.inf], [1.0, 1.0]]))
    assert certifies(residual, np.array([1.0, 1.0, np.nan]), 1e-6).tolist() == [True, False, False]


def test_the_affordable_size_has_the_price_that_was_offered():
    assert cost.affordable_size(500, cost.hessian_price(500, 77)) == pytest.approx(77)


def test_a_fit_is_carried_down_any_distance_but_not_far_up_nor_to_the_top():
    targets = np.array([8, 4, 1.1, 1, 1e-6])
    assert escape.may_carry(np.float64(1), targets, 8).tolist() == [False, False, True, True, True]
    assert not escape.may_carry(np.float64(7.9), targets, 8)[0]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("objective", [-3.0, 3.0])
def test_an_objective_is_not_beaten_by_its_own_rounding(dtype, objective):
    bar = escape.to_beat(np.array(objective, dtype), np.dtype(dtype))
    assert objective - 1e-4 < bar < np.nextafter(dtype(objective), dtype(-np.inf))


def test_windows_are_wide_and_hardly_padded():
    for n_lams in range(1, 300):
        width = predict.window_width(n_lams)
        assert min(n_lams, settings.WINDOW / 3) <= width <= settings.WINDOW
        assert -n_lams % width <= n_lams / settings.WINDOW
    assert predict.window_width(100) == 10
