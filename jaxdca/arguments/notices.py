"""Warnings, which point at the caller's line however deep they arise."""

import contextlib
import inspect
import os
import warnings
from collections.abc import Iterator
from types import CodeType

_OURS = (os.path.dirname(os.path.dirname(__file__)) + os.sep, contextlib.__file__)


class FitWarning(UserWarning):
    """A fit returned, but something about it needs attention."""


class ConvergenceWarning(FitWarning):
    """Some lambdas were not certified."""


class SeparationWarning(FitWarning):
    """The data is separable, so some coefficients have no finite optimum."""


def _is_ours(code: CodeType) -> bool:
    is_generated = code.co_filename == "<string>" and code.co_name == "__init__"  # It was written by `dataclass`.
    return is_generated or code.co_filename.startswith(_OURS)


def warn(warning: str | Warning) -> None:
    frame = inspect.currentframe()
    level = 1
    while frame is not None and _is_ours(frame.f_code):
        frame = frame.f_back
        level = level + 1
    warnings.warn(FitWarning(warning) if isinstance(warning, str) else warning, stacklevel=level)


@contextlib.contextmanager
def curable(remedy: str) -> Iterator[None]:
    """Add the remedy to a refusal of the block."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{str(error).rstrip('. ')}; {remedy}") from error
