"""The notebooks' first cell, in fresh environments with Colab's JAX. Only the upload dialog is faked."""

import os
import shutil
import subprocess
import sys
import venv
import zipfile
from pathlib import Path

import pytest

from tools import ROOT
from tools.notebooks import INSTALL

pytestmark = pytest.mark.slow

ENV = {name: value for name, value in os.environ.items() if not name.startswith(("PYTHON", "XLA", "JAX_"))}
ENV |= {"PIP_NO_COMPILE": "0", "PIP_DISABLE_PIP_VERSION_CHECK": "1"}  # to pip, 0 here means "do not compile"
DIALOG = """
import pathlib, shutil, sys, types
def upload():
    print("dialog")
    return {{name: pathlib.Path(shutil.copy(file, name)).read_bytes() for name, file in {!r}.items()}}
sys.modules["google.colab"] = types.SimpleNamespace(files=types.SimpleNamespace(upload=upload))
"""


def call(*command, cwd=None):
    done = subprocess.run(list(map(str, command)), cwd=cwd, env=ENV, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr)
    return done.stdout


@pytest.fixture(scope="module")
def runtime(tmp_path_factory):
    """What is there before the cell runs. optax is not, so pip has a dependency to choose."""
    folder = tmp_path_factory.mktemp("runtime")
    packages = "pip", "jax==0.7.2", "matplotlib", "narwhals", "pandas", "scikit-learn", "tqdm"
    call(sys.executable, "-m", "pip", "install", "-q", "--no-compile", "--target", folder, *packages)
    return folder


@pytest.fixture(scope="module")
def clone(tmp_path_factory):
    folder = tmp_path_factory.mktemp("repository") / "jaxdca"
    shutil.copytree(ROOT / "jaxdca", folder / "jaxdca", ignore=shutil.ignore_patterns("__pycache__"))
    for name in "pyproject.toml", "README.md", "LICENSE":
        shutil.copy(ROOT / name, folder)
    for command in "init", "add .", "-c user.name=test -c user.email= -c commit.gpgsign=false commit -m all":
        call("git", *command.split(), cwd=folder)
    return folder


@pytest.fixture(scope="module")
def wheel(clone):
    call(sys.executable, "-m", "pip", "wheel", "-q", "--no-deps", clone, cwd=clone.parent)
    return next(clone.parent.glob("*.whl"))


class Colab:
    def __init__(self, folder, runtime):
        self.home, self.content = folder / "venv", folder / "content"
        venv.create(self.home, symlinks=True)
        self.content.mkdir()
        self.packages = next(self.home.glob("lib/*/site-packages"))
        (self.packages / "runtime.pth").write_text(str(runtime))

    def run(self, source="", uploads=(), before=""):
        """What the cell prints. `uploads` is what the user picks in the dialog; `None` means that this is not Colab."""
        dialog = "" if uploads is None else DIALOG.format({name: str(file) for name, file in dict(uploads).items()})
        cell = INSTALL.replace('SOURCE = ""', f"SOURCE = {str(source)!r}")
        code = f"{before}\n{dialog}\n{cell}\nimport jaxdca; print(jaxdca.__file__)"
        *printed, file = call(self.home / "bin" / "python", "-c", code, cwd=self.content).splitlines()
        assert printed[-1].endswith("on JAX 0.7.2") and Path(file).is_relative_to(self.packages)
        return printed

    def assert_main_job_runs(self):
        job = call(self.home / "bin" / "jaxdca", "path", "--loss", "logistic", "--penalty", "l1-l2", cwd=self.content)
        assert "100 of 100 lambdas certified" in job


@pytest.fixture
def colab(tmp_path, runtime):
    return Colab(tmp_path, runtime)


def test_a_clone_in_the_working_folder_is_installed_and_not_taken_for_the_package(colab, clone):
    shutil.copytree(clone, colab.content / "jaxdca")
    assert "dialog" not in colab.run(before="import jaxdca")


def test_a_notebook_inside_a_clone_installs_that(colab, clone):
    colab.content = shutil.copytree(clone, colab.content / "clone") / "notebooks"
    colab.content.mkdir()
    assert "dialog" not in colab.run()


def test_a_wheel_is_found_and_runs_the_main_job_and_then_nothing_is_installed_again(colab, wheel):
    shutil.copy(wheel, colab.content)
    assert "dialog" not in colab.run()
    colab.assert_main_job_runs()
    assert "dialog" not in colab.run(source="no such place")


def test_a_git_url_runs_the_main_job(colab, clone):
    assert "dialog" not in colab.run(source=clone.as_uri())
    colab.assert_main_job_runs()


def test_a_wheel_that_is_uploaded_for_the_second_time(colab, wheel):
    assert "dialog" in colab.run(uploads={f"{wheel.stem} (1).whl": wheel})


def test_an_uploaded_zip_of_the_repository(colab, clone, tmp_path):
    call("git", "archive", "--prefix", "jaxdca-main/", "-o", archive := tmp_path / "archive.zip", "HEAD", cwd=clone)
    assert "dialog" in colab.run(uploads={"jaxdca-main.zip": archive})


def test_colabs_jax_is_kept_even_if_the_package_wants_another(colab, wheel):
    with zipfile.ZipFile(wheel) as old, zipfile.ZipFile(colab.content / wheel.name, "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b">=0.7.2", b">=0.8"))
    with pytest.raises(RuntimeError, match=r"(?s)keeping \['jax==0.7.2'.*conflict"):
        colab.run()
    assert [path.name for path in colab.packages.iterdir()] == ["runtime.pth"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"source": "jaxdca"}, "not a URL, a folder or a file. jaxdca is not on PyPI"),
        ({"uploads": {}}, "no wheel or zip was uploaded"),
        ({"uploads": None}, "set SOURCE to a git URL, a clone or a wheel"),
    ],
    ids=["bare name", "cancelled", "no dialog"],
)
def test_with_nothing_to_install_it_says_what_to_do(colab, options, message):
    with pytest.raises(RuntimeError, match=f"RuntimeError: .*{message}"):
        colab.run(**options)
