"""Settings for the whole suite: float64 unless a test asks otherwise, strict ranks, and the real data."""

import contextlib
import gc
import os
import random
import shutil
import subprocess
import sys
import tempfile

os.environ["JAXDCA_CACHE"] = "off"  # never the user's
os.environ.setdefault("MPLBACKEND", "agg")
os.environ.setdefault("NUMBA_DISABLE_JIT", "1")  # skglm, as a peer, takes longer to compile than to interpret

import jax
import pytest
import scipy.linalg  # noqa: F401  (JAX uses its LAPACK, which must be loaded to be limited)
import threadpoolctl
from hypothesis import HealthCheck, settings

from bench import data
from jaxdca.tracing.process import double_precision

jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_num_cpu_devices", 4)
settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=12, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

QUICK_TO_COMPILE = [  # for the newest XLA, and for those before it
    "--xla_cpu_parallel_codegen_split_count=1 --xla_cpu_use_new_xtile_lowering=false",
    "--xla_cpu_use_fusion_emitters=false",
]
_compilations, _first_cases = [], {}


def _listen(event, *args, **kwargs):
    if event.endswith("jaxpr_to_mlir_module_duration"):
        _compilations.append(kwargs)


jax.monitoring.register_event_duration_secs_listener(_listen)


def pytest_addoption(parser):
    parser.addoption("--optimised", action="store_true", help="compile as users do, with LLVM's optimiser on")
    parser.addoption("--device", choices=["cpu", "gpu"], default="cpu", help="gpu implies --optimised")
    parser.addoption("--shuffle", type=int, metavar="SEED", help="reorder the files, and the tests in each")


def pytest_itemcollected(item):
    if item.get_closest_marker("first_is_quick") and _first_cases.setdefault(item.function, item.name) != item.name:
        item.add_marker("slow")
    if item.get_closest_marker("cpu") and item.config.getoption("device") != "cpu":
        item.add_marker(pytest.mark.skip(reason="it is about the CPU, or needs several devices"))


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    seed, files = config.getoption("shuffle"), {}
    for item in items:
        files.setdefault(item.path, []).append(item)
    groups = list(files.values())
    if seed is not None:
        for each in *groups, groups:
            random.Random(seed).shuffle(each)
    items[:] = [item for group in groups for item in group]


def xla_knows(flags):
    """It aborts on a flag that it does not know."""
    probe = [sys.executable, "-c", "import jax; jax.devices()"]
    return subprocess.run(probe, env={**os.environ, "XLA_FLAGS": flags}, capture_output=True).returncode == 0


def choose_device(config):
    if config.getoption("device") == "cpu":
        os.environ["JAX_PLATFORMS"] = "cpu"
        jax.config.update("jax_platforms", "cpu")
        return
    config.option.optimised = True
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # workers and subprocesses share the GPU
    if jax.default_backend() != "gpu":
        raise pytest.UsageError("--device gpu was given, but JAX finds no GPU; install the extra cuda12 or cuda13")


def pytest_configure(config):
    choose_device(config)
    # Most of the suite's time is compilation, and its processes compile many of the same programs.
    jax.config.update("jax_disable_most_optimizations", not config.getoption("optimised"))
    jax.config.update("jax_traceback_in_locations_limit", 0)
    jax.config.update("jax_include_full_tracebacks_in_locations", False)
    gc.freeze()
    gc.set_threshold(200_000, 50, 100)  # tracing makes objects by the million, and few of them are garbage
    if "XLA_FLAGS" not in os.environ and not config.getoption("optimised"):
        os.environ["XLA_FLAGS"] = next(filter(xla_knows, QUICK_TO_COMPILE), "")
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = os.environ["JAX_COMPILATION_CACHE_DIR"] = tempfile.mkdtemp(prefix="jaxdca-tests-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
    jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.5)


def layer_of(request):
    return request.path.relative_to(request.config.rootpath).parts[1]


@pytest.fixture(autouse=True)
def precision(request):
    """x64 stays off globally, as on Colab. The host levels must manage without it, so they never get it."""
    is_host = layer_of(request) not in ("tracing", "problem", "solver", "project")
    wants_x32 = is_host or request.node.get_closest_marker("x32") or not hasattr(request.node, "function")
    with contextlib.nullcontext() if wants_x32 else double_precision():
        yield


@pytest.fixture(scope="module", autouse=True)
def blas_threads(request):
    """Beside another worker, LAPACK's spinning threads make a small SVD many times slower. `fit_path` sets its own."""
    with threadpoolctl.threadpool_limits(1 if layer_of(request) in ("problem", "solver", "project") else None, "blas"):
        yield


@pytest.fixture(scope="module", autouse=True)
def forget_programs(request):
    """Each compiled program holds memory maps, of which a process may have only so many."""
    yield
    if layer_of(request) in ("tracing", "problem", "solver", "test_engines.py"):
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def optimised(request):
    """Compile as users do, whatever an earlier test has compiled."""
    jax.clear_caches()
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", not request.config.getoption("optimised"))


@pytest.fixture
def compiles_nothing():
    @contextlib.contextmanager
    def block():
        before = len(_compilations)
        yield
        assert _compilations[before:] == []

    before = len(_compilations)
    jax.jit(lambda x: x)(1.0)
    assert len(_compilations) > before, "the listener no longer hears compilations"
    return block


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    try:
        return (yield)
    except data.MissingData as reason:
        if os.environ.get("CI"):
            raise
        pytest.skip(str(reason))
