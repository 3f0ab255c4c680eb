# @title Install jaxdca, unless it is installed {display-mode: "form"}
# @markdown Leave SOURCE empty to use a clone or a wheel in this folder, or else to upload one. Or give a git URL.
SOURCE = ""  # @param {type: "string"}

import importlib.metadata
import re
import subprocess
import sys
import tempfile
from pathlib import Path


def version_of(package: str) -> str | None:
    """Asks pip's records, since a clone called jaxdca in this folder would import, as an empty package."""
    return next((found.version for found in importlib.metadata.distributions(name=package)), None)


def nearby() -> Path | None:
    """A checkout in, around or just below this folder; or else the newest wheel."""
    here = Path.cwd()
    for file in *(folder / "pyproject.toml" for folder in (here, *here.parents)), *here.glob("*/pyproject.toml"):
        if file.is_file() and re.search(rb'(?m)^name = "jaxdca"', file.read_bytes()):
            return file.parent
    wheels = [*here.glob("jaxdca-*.whl"), *here.glob("*/jaxdca-*.whl")]
    return max(wheels, key=lambda wheel: wheel.stat().st_mtime, default=None)


def uploaded() -> str:
    try:
        from google.colab import files
    except ImportError:
        raise RuntimeError("jaxdca is not installed: set SOURCE to a git URL, a clone or a wheel") from None
    print("Choose jaxdca's wheel, or a zip of its repository. Or cancel, and set SOURCE to its git URL.")
    for name in files.upload():
        if name.endswith((".whl", ".zip", ".gz")):
            return name
    raise RuntimeError("no wheel or zip was uploaded: run this cell again, or set SOURCE to a git URL")


def for_pip(source: str, scratch: str) -> str:
    """A URL or an absolute path. Never a bare name: on PyPI, "jaxdca" is not this project's."""
    source = re.sub(r"^(git@[^:/]+):", r"ssh://\1/", source)
    if re.match(r"[a-z+]+://", source):
        return source if source.startswith("git+") or source.endswith((".whl", ".zip", ".tar.gz")) else f"git+{source}"
    if (path := Path(source).expanduser().resolve()).is_dir():
        return str(path)
    if not path.is_file():
        raise RuntimeError(f"SOURCE = {source!r} is not a URL, a folder or a file. jaxdca is not on PyPI")
    copy = Path(scratch, re.sub(r" ?\(\d+\)", "", path.name))  # a second upload is called "name (1).whl"
    copy.write_bytes(path.read_bytes())
    return str(copy)


if not version_of("jaxdca"):
    kept = [f"{name}=={version_of(name)}" for name in ("jax", "jaxlib", "numpy") if version_of(name)]
    with tempfile.TemporaryDirectory() as scratch:
        wanted = [for_pip(str(SOURCE.strip() or nearby() or uploaded()), scratch), "matplotlib", "pandas", *kept]
        pip = subprocess.run([sys.executable, "-m", "pip", "install", "-q", *wanted], capture_output=True, text=True)
    importlib.invalidate_caches()
    if pip.returncode or not version_of("jaxdca"):
        raise RuntimeError(f"pip did not install jaxdca from {wanted[0]}, keeping {kept}\n{pip.stdout}{pip.stderr}")
    sys.modules.pop("jaxdca", None)  # the empty package, if it was imported before
print(f"jaxdca {version_of('jaxdca')}, on JAX {version_of('jax')}")
