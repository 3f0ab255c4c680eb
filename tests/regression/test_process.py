"""The process is not ours: its threads, its forks and its choice of device."""

import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest
import threadpoolctl

import jaxdca
from jaxdca import fit_path
from jaxdca.regression import placement
from jaxdca.regression.device import memory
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


@pytest.mark.slow
@pytest.mark.cpu
@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system does not fork")
def test_a_fork_works_until_jax_has_started_and_then_says_to_spawn():
    done = subprocess.run(
        [sys.executable, "-c", FORKS], cwd=Path(jaxdca.__file__).parents[1], capture_output=True, text=True
    )
    assert done.stdout == "[ True]\nspawn spawn spawn\n", done.stderr


@pytest.mark.cpu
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
    monkeypatch.setattr(placement, "HOST_RATE", 1)
    monkeypatch.setattr(memory, "free_bytes", lambda _: 1e9)
    on_cpu, route = placement.choose(inputs.with_data(device=holder and SimpleNamespace(platform=holder)))
    assert (on_cpu, route.__name__) == expected


@pytest.mark.parametrize(("route", "expected"), [("auto", (True, "HostRoute")), ("device", (False, "DeviceRoute"))])
def test_a_small_problem_stays_off_a_gpu_unless_it_is_sent_there(route, expected, monkeypatch):
    inputs = read_inputs(X, y, Options(route=route))
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    on_cpu, kind = placement.choose(inputs)
    assert (on_cpu, kind.__name__) == expected


@pytest.mark.cpu
def test_a_default_device_is_followed(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    for device in jax.devices("cpu")[2], "cpu":
        with jax.default_device(device), placement.open_route(X, y, Options()) as route:
            assert type(route).__name__ == "HostRoute" and jax.config.jax_default_device == device


@pytest.mark.cpu
def test_the_host_route_needs_no_cpu_backend(monkeypatch):
    def absent(*args, **kwargs):
        raise RuntimeError("Unknown backend cpu")

    expected = fit_path(X, y, n_lams=3).coef
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(jax, "devices", absent)
    monkeypatch.setattr(jax, "local_devices", absent)
    np.testing.assert_array_equal(fit_path(X, y, n_lams=3, route="host").coef, expected)


UNTOUCHED = """
import jax, numpy as np
from jax._src.interpreters import pxla
import jaxdca
from jaxdca.regression import placement
from jaxdca.tracing import process
from tests.textbook import regression

# The second CPU stands for a GPU, and is the default device. Every argument that is put on a device is noted.
jax.config.update("jax_num_cpu_devices", 2)
gpu, used, put = jax.devices()[1], set(), pxla.batched_device_put
jax.config.update("jax_default_device", gpu)
placement.default_platform = process.default_platform = lambda: "gpu" if jax.config.jax_default_device == gpu else "cpu"
pxla.batched_device_put = lambda *args, **more: (used.update(args[3]), put(*args, **more))[1]
options = {"penalty": "l1", "l1_ratio": 0.5, "n_lams": 2, "lam_ratio": 1.0}
X, y = regression(loss="cox")
path = jaxdca.fit_path(X, y, loss="cox", **options)
path.mfdr(), path.aic(), path.survival(X, [1])
jaxdca.cross_validate(X, y[:, 0], loss=lambda u, y: (u - y) ** 2, cv=2, **options)
print(sorted(device.id for device in used))
jax.device_put(np.ones(3))
print(gpu in used)
"""


@pytest.mark.cpu
@pytest.mark.slow
def test_the_host_route_puts_nothing_on_a_gpu():
    root = Path(jaxdca.__file__).parents[1]
    done = subprocess.run([sys.executable, "-c", UNTOUCHED], cwd=root, capture_output=True, text=True)
    assert done.stdout == "[0]\nTrue\n", done.stderr


def test_the_host_route_leaves_a_gpu_that_holds_x_even_if_the_cpu_is_the_default(monkeypatch):
    inputs = read_inputs(X, y, Options(route="host")).with_data(device=SimpleNamespace(platform="gpu"))
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    with jax.default_device(cpu := jax.devices("cpu")[2]), placement.route_for(inputs):
        assert jax.config.jax_default_device == cpu
