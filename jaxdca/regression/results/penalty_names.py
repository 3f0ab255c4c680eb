"""How a result names its penalty, in a summary and in a file."""

from typing import Any

from ...problem.penalties.entrywise import TopK
from ...problem.penalties.penalty import Penalty
from ..table.terms import PENALTIES

# A file can name these classes. A subclass has code that it cannot hold.
PLAIN: dict[str, type[Penalty]] = {kind.__name__: kind for kind in (*PENALTIES.values(), TopK)}


def plain_numbers(penalty: Penalty) -> dict[str, float] | None:
    """Return the arguments that make a penalty of the library again, but for `lam`; `None` unless they are a few
    numbers.
    """
    if type(penalty) not in PLAIN.values() or penalty.factor is not None:
        return None
    numbers = {name: float(n) for name, n in penalty._arguments().items() if name not in ("lam", "factor", "skip")}
    return {name: n for name, n in numbers.items() if (name, n) != ("l1_ratio", 1)}


def label(penalty: object) -> str:
    numbers = plain_numbers(penalty) if isinstance(penalty, Penalty) else None
    if numbers is not None:
        return f"{type(penalty).__name__}({', '.join(f'{name}={n:g}' for name, n in numbers.items())})"
    return "not recorded" if penalty is None else str(penalty)


def portable(penalty: Any) -> Any:
    """Return what a file keeps of a penalty: one that holds arrays or code becomes its description."""
    return label(penalty) if isinstance(penalty, Penalty) and plain_numbers(penalty) is None else penalty
