"""The public interface as plain data, and what a later version may not change of it."""

import argparse
import contextlib
import dataclasses
import enum
import importlib
import inspect
import io
import tempfile
from pathlib import Path

import jaxdca
from jaxdca.cli.arguments import parser
from jaxdca.cli.main import main

MODULES = ["jaxdca"] + [
    f"jaxdca.{name}"
    for name in (
        "constraints",
        "datasets",
        "losses",
        "metrics",
        "operators",
        "optax",
        "penalties",
        "sklearn",
        "solvers",
    )
]
# What the manual tells users to call or override on a building block. The rest is for the solver.
BLOCK_MEMBERS = {
    *("__call__", "replace", "row", "project", "apply", "adjoint"),
    *("g", "h", "prox", "subgradient", "level", "working_sets"),
}
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def public_objects():
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            if not inspect.ismodule(value := getattr(module, name)):
                yield f"{module.__name__}.{name}", value


def signature(function):
    return [
        {"name": p.name, "kind": p.kind.name, "default": "required" if p.default is p.empty else repr(p.default)}
        for p in inspect.signature(function).parameters.values()
    ]


def _members(cls):
    own = {name for base in cls.__mro__ if base.__module__.startswith("jaxdca") for name in vars(base)}
    if getattr(jaxdca, cls.__name__, None) is cls or hasattr(cls, "fit"):
        # scikit-learn writes the set_*_request methods itself.
        return {name for name in own if not name.startswith("_") and not name.endswith("_request")}
    return own & BLOCK_MEMBERS


def _describe(name, value):
    if not inspect.isclass(value):
        return {name: signature(value)}
    bases = [base.__name__ for base in value.__mro__[1:]]
    public = {other.__name__ for _, other in public_objects()} | {"UserWarning", "IntEnum", "BaseEstimator"}
    found = {f"{name} is a {base}": True for base in bases if base in public}
    if issubclass(value, enum.Enum):
        found |= {f"{name}.{member.name}": member.value for member in value}
    elif not issubclass(value, Warning):
        found[name] = signature(value)
    if dataclasses.is_dataclass(value):
        found |= {f"{name}.{f.name}": True for f in dataclasses.fields(value) if f.repr and not f.name.startswith("_")}
    for member in sorted(_members(value)):
        attribute = inspect.getattr_static(value, member)
        found.setdefault(f"{name}.{member}", signature(attribute) if inspect.isfunction(attribute) else True)
    return found


def _flags():
    commands = next(a for a in parser()._actions if isinstance(a, argparse._SubParsersAction)).choices
    found = {}
    for name, command in {"jaxdca": parser(), **{f"jaxdca {k}": v for k, v in commands.items()}}.items():
        for action in command._actions:
            for flag in action.option_strings or [action.dest]:
                kind = getattr(action.type, "__name__", None)
                found[f"{name} {flag}"] = f"{type(action).__name__} {action.nargs} {kind} {action.default!r}"
                found |= {f"{name} {flag} {choice}": True for choice in action.choices or ()}
    return found


def _columns():
    """The header of each file that the command writes, and of the table that it prints."""
    found = {}
    with tempfile.TemporaryDirectory() as folder:
        table, output = Path(folder, "in.csv"), Path(folder, "out.csv")
        table.write_text("a,b,y\n" + "".join(f"{i % 5},{i * i % 7},{i % 3}\n" for i in range(30)))
        for command, loss in ("path", "squared"), ("path", "multinomial"), ("cv", "squared"):
            options = ["--target", "y", "--loss", loss, "--penalty", "l1", "--n-lams", "2", "--output", str(output)]
            with contextlib.redirect_stdout(io.StringIO()) as printed:
                assert main([command, str(table), *options]) == 0
            found[f"jaxdca {command}, {loss}: written"] = output.read_text().splitlines()[0]
            header = next(line for line in printed.getvalue().splitlines() if line.split()[:1] == ["lambda"])
            found[f"jaxdca {command}, {loss}: printed"] = " ".join(header.split())
    return found


def describe():
    found = {f"jaxdca.{name}": True for name in jaxdca.__all__ if inspect.ismodule(getattr(jaxdca, name))}
    for name, value in public_objects():
        found |= _describe(name, value)
    return found | _flags() | _columns()


def _still_callable(old, new):
    """Whether every call that fitted `old` means the same to `new`."""
    positional = [p for p in old if p["kind"] in POSITIONAL]
    added = [p for p in new if p not in old]
    return (
        [p for p in new if p in old] == old
        and new[: len(positional)] == positional
        and all(p["default"] != "required" or p["kind"].startswith("VAR") for p in added)
    )


def _kept(old, new):
    return _still_callable(old, new) if isinstance(old, list) and isinstance(new, list) else old == new


def breaks(old, new):
    """The names in `old` that `new` lacks or has changed. Additions are none."""
    return [name for name, was in old.items() if name not in new or not _kept(was, new[name])]
