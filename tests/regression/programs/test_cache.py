"""Programs on disk: they spare the compiler, and nothing that is wrong with them shows in a fit."""

import os
import resource
import signal
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxdca
from jaxdca import penalties
from jaxdca.regression.programs import folder, keys
from jaxdca.regression.programs.program import Program
from jaxdca.tracing.closures import Closure

pytestmark = pytest.mark.colab
X = np.arange(3, dtype=np.float32)


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXDCA_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


def compiles(penalty=None, x=X):
    """Whether a new program, as in another process, has to trace its function."""
    traced = []
    program = Program(lambda penalty, x: traced.append(1) or 2 * x, "double")
    assert np.array_equal(program(penalty, x), 2 * x)
    return bool(traced)


def test_a_stored_program_is_private_and_serves_its_own_kind_alone(cache):
    assert compiles() and not compiles()
    assert [path.stat().st_mode & 0o777 for path in (cache, *cache.iterdir())] == [0o700, 0o600]
    for arguments in (None, X[:2]), (None, X.astype(np.int32)), (penalties.MCP(),), (penalties.SCAD(),):
        assert compiles(*arguments) and not compiles(*arguments)


def test_a_users_class_is_never_stored(cache):
    class Mine(penalties.MCP):
        pass

    assert compiles(Mine()) and compiles(Mine()) and not cache.exists()


def test_a_users_function_is_never_stored(cache):
    mine = Closure.trace(lambda x: x + 1, X)
    assert compiles(mine) and compiles(mine) and not cache.exists()


@pytest.mark.parametrize("change", ["code", "processor", "jax", "jaxlib", "flags", "setting"])
def test_the_key_covers(change, cache, monkeypatch):
    assert compiles()
    if change in ("code", "processor"):
        monkeypatch.setattr(keys, f"_{change}", lambda: "another")
    elif change == "flags":
        monkeypatch.setenv("XLA_FLAGS", os.environ.get("XLA_FLAGS", "") + " --xla_cpu_enable_fast_math=false")
    elif change != "setting":
        monkeypatch.setattr(sys.modules[change], "__version__", "9.9.9")
    with jax.default_matmul_precision("highest" if change == "setting" else None):
        assert compiles()


DAMAGE = {
    "empty": lambda path: path.write_bytes(b""),
    "cut short": lambda path: path.write_bytes(path.read_bytes()[:-9]),
    "one bit": lambda path: path.write_bytes((b := path.read_bytes())[:-99] + bytes([b[-99] ^ 1]) + b[-98:]),
    "sealed nonsense": lambda path: folder.write(path.parent, path.stem, b"nonsense"),
    "writable by others": lambda path: path.chmod(0o666),
    "a link": lambda path: path.symlink_to(path.rename(path.parent / "elsewhere")),
    "a pipe": lambda path: path.unlink() or os.mkfifo(path),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_entry_is_ignored_and_made_again(damage, cache):
    assert compiles()
    DAMAGE[damage](next(cache.iterdir()))
    assert compiles() and not compiles()


def test_a_folder_that_others_own_or_can_write_to_is_neither_read_nor_written(cache, monkeypatch):
    assert compiles()
    cache.chmod(0o770)
    assert compiles() and compiles(x=X[:1])
    cache.chmod(0o700)
    monkeypatch.setattr(os, "getuid", lambda: cache.stat().st_uid + 1)
    assert compiles() and compiles(x=X[:1]) and len(list(cache.iterdir())) == 1


def test_a_read_only_folder_is_still_read(cache):
    assert compiles()
    cache.chmod(0o500)
    assert not compiles() and compiles(x=X[:1])
    cache.chmod(0o700)


def test_a_file_in_its_place_or_a_full_disk_does_no_harm(cache):
    cache.write_text("mine")
    assert compiles() and compiles() and cache.read_text() == "mine"
    cache.unlink()
    cache.mkdir(0o700)
    limits, handler = resource.getrlimit(resource.RLIMIT_FSIZE), signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    try:
        resource.setrlimit(resource.RLIMIT_FSIZE, (100, limits[1]))
        folder.write(cache, "0" * 64, bytes(1000))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert not list(cache.iterdir())


def test_the_entries_that_went_unused_longest_make_room_and_other_files_stay(cache, monkeypatch):
    monkeypatch.setattr(folder, "MOST_BYTES", 3500)
    place = folder.writable()
    for name in "notes.program", "jaxdca-old.draft", "jaxdca-new.draft":
        (cache / name).write_bytes(bytes(5000))
    os.utime(cache / "jaxdca-old.draft", (0, 0))
    for age, digit in enumerate("abc"):
        folder.write(place, digit * 64, bytes(1000))
        os.utime(cache / f"{digit * 64}.program", (age, age))
    assert folder.read("a" * 64) == bytes(1000)
    folder.write(place, "d" * 64, bytes(1000))
    assert sorted(path.name[:10] for path in cache.iterdir()) == [
        "a" * 10,
        "c" * 10,
        "d" * 10,
        "jaxdca-new",
        "notes.prog",
    ]


def test_where_it_is(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    for off in "", "0", "OFF":
        monkeypatch.setenv("JAXDCA_CACHE", off)
        assert compiles() and compiles() and not list(tmp_path.iterdir())
    monkeypatch.delenv("JAXDCA_CACHE")
    assert folder.location() == tmp_path / "jaxdca"


FIT = """
import jax, jaxdca, numpy as np
compiled = []
jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: compiled.append("backend_compile" in name))
X = np.random.default_rng(0).standard_normal((40, 9))
cv = jaxdca.cross_validate(X, X[:, 0] + X[:, 1] ** 2, n_lams=9)
print(sum(compiled), cv.path.coef.tobytes().hex(), cv.scores.tobytes().hex())
"""


@pytest.mark.slow
def test_a_later_process_compiles_nothing_and_fits_the_same_after_two_wrote_at_once(cache):
    env = {**os.environ, "JAX_ENABLE_COMPILATION_CACHE": "0"}

    def start():
        root = Path(jaxdca.__file__).parents[1]
        return subprocess.Popen([sys.executable, "-c", FIT], cwd=root, env=env, stdout=-1, stderr=-1, text=True)

    first, second = (process.communicate() for process in [start(), start()])
    (count, *fit), errors = (later := start().communicate())[0].split(), later[1]
    assert first[0].split()[1:] == second[0].split()[1:] == fit and int(first[0].split()[0]) > 0
    assert (count, errors) == ("0", "") and len(list(cache.iterdir())) == 1
