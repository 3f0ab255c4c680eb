"""What the device route holds, and what it does when that is too much."""

import jax.numpy as jnp
import numpy as np
import pytest

from jaxdca import cross_validate, fit_path
from jaxdca.arguments.notices import FitWarning
from jaxdca.regression import placement
from jaxdca.regression.device import memory, programs
from jaxdca.regression.device.stored import DeviceProgram
from jaxdca.regression.device.table import DeviceTable
from jaxdca.regression.table.inputs import read_inputs
from jaxdca.regression.table.options import Options
from tests.textbook import assert_certified, regression

X, y = regression(n=150, p=500)
LASSO = {"penalty": "l1", "n_lams": 6, "lam_ratio": 0.3}


@pytest.mark.parametrize(("mean", "is_copied"), [(2.0, False), (1e3, True)])
def test_an_array_on_the_device_is_copied_only_if_centring_would_cancel(mean, is_copied):
    given = jnp.asarray(X + mean)
    with placement.open_route(given, y, Options(route="device")) as route:
        assert (route.table.A.matrix is not given) == is_copied


def test_a_table_that_cannot_fit_is_refused_or_sent_to_the_host_before_any_work(as_on_a_gpu, monkeypatch):
    monkeypatch.setattr(placement, "HOST_RATE", 1)
    monkeypatch.setattr(memory, "free_bytes", lambda *_: X.nbytes)
    monkeypatch.delattr(DeviceTable, "__init__")
    with pytest.raises(MemoryError, match=r"needs about 0\.00\d+ GB .* 0\.0006 GB free\. Use route='auto'.*float32"):
        fit_path(X, y, route="device", **LASSO)
    with pytest.warns(FitWarning, match="GB free, so it runs on the CPU"):
        assert_certified(fit_path(X, y, **LASSO), X, y, **LASSO)


def test_the_automatic_route_takes_a_gpu_only_if_the_job_repays_compilation(as_on_a_gpu, monkeypatch):
    monkeypatch.setattr(placement, "HOST_RATE", X.size / 2)  # The host takes two seconds for a path.
    inputs = read_inputs(X, y, Options())
    assert [placement.choose(inputs, n).kind.__name__ for n in (1, 11)] == ["HostRoute", "DeviceRoute"]


@pytest.mark.filterwarnings("ignore:the grid ends too soon")
@pytest.mark.slow
def test_folds_that_do_not_fit_side_by_side_go_in_groups(monkeypatch):
    monkeypatch.setattr(memory.Needs, "most_folds", lambda _: 2)
    device, host = (cross_validate(X, y, cv=3, route=route, tol=1e-8, **LASSO) for route in ("device", "host"))
    np.testing.assert_allclose(device.scores, host.scores, rtol=1e-5)


@pytest.mark.slow
def test_a_program_that_does_not_fit_gets_fewer_lanes_and_then_fewer_slots(monkeypatch):
    asked = []

    def needs(program, grid, *_):
        if program is not programs.advance_searches:
            return 0
        asked.append((len(grid.lams), grid.shared.plan.slots))
        return np.inf if asked[-1][1] > 128 else 0

    monkeypatch.setattr(DeviceProgram, "memory", needs)
    assert_certified(fit_path(X, y, route="device", **LASSO), X, y, **LASSO)
    assert list(dict.fromkeys(asked)) == [(6, 256), (3, 256), (2, 256), (1, 256), (1, 128)]


def test_if_no_program_fits_the_error_names_the_size(monkeypatch):
    monkeypatch.setattr(DeviceProgram, "memory", lambda *_: 7e15)
    with pytest.raises(MemoryError, match=r"needs 7e\+06 GB.*route='host'"):
        fit_path(X, y, route="device", **LASSO)
