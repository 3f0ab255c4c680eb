"""What the command says beside its results."""

import contextlib
import re
import sys
import warnings
from collections.abc import Iterator

from ..arguments.notices import ConvergenceWarning, FitWarning


def tell(message: str) -> None:
    print(f"jaxdca: {message}", file=sys.stderr)


@contextlib.contextmanager
def telling_warnings() -> Iterator[list[warnings.WarningMessage]]:
    """Collect the warnings of a block, and tell each once when it has ended well."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FitWarning)
        yield caught
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        tell(f"warning: {message}")


def exit_status(caught: list[warnings.WarningMessage]) -> int:
    """Return the status of a command that has ended with these warnings."""
    return 3 if any(warning.category is ConvergenceWarning for warning in caught) else 0


def in_flags(message: str) -> str:
    """Return a message of the library with the command's flags in place of the keywords for preparing a table."""
    message = re.sub(
        r"(?:prepare=)?Preparation\((\w+)=\.\.\.\)", lambda found: "--" + found[1].replace("_", "-"), message
    )
    return message.replace("prepare=True", "--prepare")
