"""The process is not ours: its threads, its forks and its choice of device."""

import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest
import threadpoolctl

import jaxdca
from jaxdca import fit_path
from jaxdca.regression import placement
from jaxdca.regression.runtime import one_blas_thread
from jaxdca.regression.table.inputs import read_inputs
from jaxdca.regression.table.options import Options
from tests.textbook import regression

pytestmark = pytest.mark.colab

X, y = regression()


def blas_threads():
    pools = [pool for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"]
    found = {pool["num_threads"] for pool in pools if pool.get("threading_layer") != "disabled"}  # as CVXPY's is
    assert found, "threadpoolctl sees no BLAS"
    return found


@pytest.fixture
def three_threads():
    """BLAS on three threads, set by a thread that is gone."""

    def limit(count):
        with ThreadPoolExecutor(1) as pool:
            pool.submit(threadpoolctl.threadpool_limits, count, "blas").result()

    before = max(blas_threads())
    limit(3)
    yield
    limit(before)


def test_threads_are_safe_and_no_setting_changes(three_threads):
    settings = dict(jax.config.values)

    def fit(seed):
        return fit_path(*regression(seed, loss="logistic"), loss="logistic", penalty="l1", n_lams=20).coef

    with ThreadPoolExecutor(4) as pool:
        together = list(pool.map(fit, range(8)))
    np.testing.assert_allclose(together, [fit(seed) for seed in range(8)], atol=1e-9)
    assert together[0].dtype == np.float64 and not jax.config.jax_enable_x64 and blas_threads() == {3}
    assert {name: jax.config.values[name] for name in settings} == settings  # JAX adds names as it loads its parts


def test_the_fit_that_starts_first_may_end_first(three_threads):
    with ThreadPoolExecutor(1) as first, ThreadPoolExecutor(1) as second:
        limits = one_blas_thread(), one_blas_thread()
        first.submit(limits[0].__enter__).result()
        second.submit(limits[1].__enter__).result()
        first.submit(limits[0].__exit__, None, None, None).result()
        assert blas_threads() == {1}
        second.submit(limits[1].__exit__, None, None, None).result()
        assert blas_threads() == {3}


def test_after_a_fit_any_thread_can_set_limits(three_threads):
    def limited():
        with threadpoolctl.threadpool_limits(2, "blas"):
            jaxdca.cross_validate(X, y, lams=[0.1])
            return blas_threads()

    running = threading.active_count()
    fit_path(X, y, n_lams=2)
    assert threading.active_count() <= running
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(limited).result() == {2}
    assert blas_threads() == {3}


FORKS = """
import multiprocessing, jax, jaxdca
def work(call):
    try:
        return str(eval(call))
    except RuntimeError as error:
        return "spawn" if '"spawn"' in str(error) else str(error)
def forked(*calls):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        print(*pool.map_async(work, calls).get(100))
fit = "jaxdca.fit_path([[0.0], [1.0]], [0.0, 1.0], n_lams=1).converged"
forked(fit)
loss = jaxdca.losses.Squared([[1.0]], [1.0])
forked(fit, "jaxdca.solve(loss)", "jaxdca.losses.Squared([[1.0]], [1.0])")
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system does not fork")
def test_a_fork_works_until_jax_has_started_and_then_says_to_spawn():
    done = subprocess.run(
        [sys.executable, "-c", FORKS], cwd=Path(jaxdca.__file__).parents[1], capture_output=True, text=True
    )
    assert done.stdout == "[ True]\nspawn spawn spawn\n", done.stderr


@pytest.mark.parametrize(
    ("backend", "holder", "dtype", "options", "expected"),
    [
        ("cpu", None, float, {}, (False, "HostRoute")),
        ("gpu", None, float, {}, (False, "DeviceRoute")),
        ("gpu", None, float, {"route": "host"}, (True, "HostRoute")),
        ("gpu", "cpu", float, {}, (True, "HostRoute")),
        ("cpu", "gpu", float, {}, (False, "DeviceRoute")),
        ("tpu", None, np.float32, {}, (False, "DeviceRoute")),
        ("tpu", None, float, {}, (True, "HostRoute")),
        ("tpu", None, float, {"penalty": jaxdca.penalties.TotalVariation()}, (True, "DeviceRoute")),
    ],
)
def test_the_choice_of_route_on_pretended_devices(backend, holder, dtype, options, expected, monkeypatch):
    inputs = read_inputs(X.astype(dtype), y, Options(**options))
    monkeypatch.setattr(jax, "default_backend", lambda: backend)
    monkeypatch.setattr(placement, "LEAST_FOR_A_DEVICE", X.size)
    on_cpu, route = placement.choose(replace(inputs, device=holder and SimpleNamespace(platform=holder)))
    assert (on_cpu, route.__name__) == expected


@pytest.mark.parametrize(("route", "expected"), [("auto", (True, "HostRoute")), ("device", (False, "DeviceRoute"))])
def test_a_small_problem_stays_off_a_gpu_unless_it_is_sent_there(route, expected, monkeypatch):
    inputs = read_inputs(X, y, Options(route=route))
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    on_cpu, kind = placement.choose(inputs)
    assert (on_cpu, kind.__name__) == expected


def test_a_default_device_is_followed(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    for device in jax.devices("cpu")[2], "cpu":
        with jax.default_device(device), placement.open_route(X, y, Options()) as route:
            assert type(route).__name__ == "HostRoute" and jax.config.jax_default_device == device


def test_the_host_route_needs_no_cpu_backend(monkeypatch):
    def absent(*args, **kwargs):
        raise RuntimeError("Unknown backend cpu")

    expected = fit_path(X, y, n_lams=3).coef
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(jax, "devices", absent)
    monkeypatch.setattr(jax, "local_devices", absent)
    np.testing.assert_array_equal(fit_path(X, y, n_lams=3, route="host").coef, expected)
