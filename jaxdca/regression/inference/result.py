"""What `intervals` returns."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...arguments.containers import pandas
from ...plotting import plot_forest
from ...tracing.types import Floats
from ..results.coefficients import ratios
from ..results.text import with_column

# These are the families that are covered, with the name of the exponential of a coefficient.
RATIOS = {
    "squared": None,
    "logistic": "odds ratio",
    "poisson": "rate ratio",
    "gamma": "ratio of means",
    "tweedie": "ratio of means",
    "cox": "hazard ratio",
}


@dataclass(frozen=True, eq=False, repr=False)
class Intervals:
    """Debiased estimates, with one entry for each column that was asked for, or for each of its levels.

    All are in the units of X and of the linear predictor. An entry with a `note` has no estimate and no p-value (NaN),
    and its interval is the whole line.

    Attributes:
        names: Those of the entries. A level is named `column=level`.
        estimate: The coefficient, with all other columns of X held fixed.
        stderr: Its robust standard error.
        lower: The lower end of its interval.
        upper: The upper end.
        p_value: Of the two-sided test that the coefficient is 0.
        p_adjusted: Holm's adjustment of that over these entries. It bounds the chance of any false discovery.
        q_value: Benjamini and Hochberg's, which bounds the expected share of false discoveries.
        note: Why the entry has no interval, or else empty.
        level: The confidence level.
        loss: The name of the family.
        classes: The labels of a logistic fit. The odds are those of the second.
        reference: The level with which the others of each categorical column are compared.
        preparation: As in `Path`.
    """

    names: np.ndarray
    estimate: Floats
    stderr: Floats
    lower: Floats
    upper: Floats
    p_value: Floats
    p_adjusted: Floats
    q_value: Floats
    note: np.ndarray
    level: float
    loss: str
    classes: np.ndarray | None
    reference: dict[str, Any]
    preparation: dict[str, str] | None
    _scale: Floats = field(kw_only=True)  # This is the deviation of each column.

    @property
    def _ratio(self) -> str | None:
        return RATIOS[self.loss]

    def _table(self) -> dict[str, np.ndarray]:
        names = "estimate", "stderr", "lower", "upper", "p_value", "p_adjusted", "q_value"
        table = {name: getattr(self, name) for name in names}
        if self._ratio:
            table |= {
                "ratio": ratios(self.estimate),
                "ratio_lower": ratios(self.lower),
                "ratio_upper": ratios(self.upper),
            }
        return table | {"note": self.note}

    def to_frame(self) -> Any:
        """Return a pandas frame, indexed by name. Under a log or logit link it also has the ratio and its interval."""
        return pandas().DataFrame(self._table(), pandas().Index(self.names, dtype=object, name="name"))

    def _shown(self, rows: int | None) -> np.ndarray:
        """Return the places of so many entries with the smallest p-values, in their own order."""
        return np.sort(np.argsort(self.p_value, kind="stable")[:rows])

    def summary(self, rows: int | None = 20) -> str:
        """Return a table of at most so many entries (or all). If there are more, it has the most significant."""
        shown = self._shown(rows)
        table = self._table()
        lines = ["", *self.names[shown]]
        for name in table:
            if name not in ("q_value", "note") and not (self._ratio and name in ("lower", "upper")):
                digits = 2 if name.startswith("p_") else 4
                lines = with_column(lines, [name, *(_text(value, digits) for value in table[name][shown])])
        lines = [f"{line}  {note}".rstrip() for line, note in zip(lines, ["", *self.note[shown]], strict=True)]
        lines.append(f"{100 * self.level:g}% intervals" + (f"; the ratio is the {self._ratio}" if self._ratio else ""))
        if len(shown) < len(self.names):
            lines[-1] += f"; these are the {len(shown)} smallest p-values of {len(self.names)}"
        levels = [f"{name}={level}" for name, level in self.reference.items()]
        return "\n".join([*lines, *([f"reference levels: {', '.join(levels)}"] if levels else [])])

    def plot(self, ax: Any = None, *, rows: int | None = 20, standardize: bool = False) -> Any:
        """Draw a forest plot of the entries of `summary`, as ratios where the link has them; return the axes.

        With `standardize`, effects are those of one standard deviation, so that columns in any units can be compared.
        """
        shown = self._shown(rows)
        values = (np.array([self.estimate, self.lower, self.upper]) * (self._scale if standardize else 1))[:, shown]
        unit = " per standard deviation" if standardize else ""
        label = f"{self._ratio or 'coefficient'}{unit}, with its {100 * self.level:g}% interval"
        return plot_forest(self.names[shown], values, self.note[shown], bool(self._ratio), label, ax)

    def __repr__(self) -> str:
        return self.summary()


def _text(value: float, digits: int) -> str:
    if not np.isfinite(value):
        return "-"
    return f"{value:.0f}" if 10**digits <= abs(value) < 1e9 else f"{value:.{digits}g}"
