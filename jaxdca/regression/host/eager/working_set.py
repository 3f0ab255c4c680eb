"""The eager driver's working set: the variables in its slots, their Hessian, and the penalty and bounds on them."""

from typing import NamedTuple, cast

import numpy as np

from ....problem.constraints import Box
from ....problem.penalties.penalty import Penalty
from ....solver.certificate import Scales
from ....solver.newton import settings
from ....tracing.types import Floats
from ...table.inputs import Inputs
from ..hessians.base import Anchor
from ..hessians.choice import first_hessian, next_hessian
from ..models import Fit, Model
from ..threads import n_parts
from .chord import Chord

_FLOAT32_RANGE = float(np.finfo(np.float32).max) ** 0.2  # A product of five scales within this cannot overflow.


class View(NamedTuple):
    """The shared Hessian as one lambda's model uses it.

    Attributes:
        anchor: Where the intercepts are eliminated.
        means: How they follow a step in each variable.
        scale: It multiplies the Hessian's rows and columns.
    """

    anchor: Anchor
    means: Floats
    scale: Floats


class WorkingSet:
    """Slots that hold variables. Their Hessian may be rounded to float32 until `insist_on_precision` is called.

    Attributes:
        member: The mask of the variables in the slots.
        unit_curvature: The curvature at the start along a column of size 1.
        curvature: The same for each variable and intercept. It is the unit of the damping.
        in_order: Whether each model starts from the solution of the one before, as in `predict.goes_in_order`.
        own_diagonals: Whether each model rescales the shared Hessian to the diagonal at its own fit.
        n_models: The most models that the compiled program takes.
        iterations: How many inner iterations a model took on average in the last round.
        arguments: The leading arguments of `solve_window`.
    """

    def __init__(self, model: Model, at: Fit, inputs: Inputs, box: Box | None, scales: Scales, largest: float) -> None:
        self.model = model
        self.fit_intercept = inputs.data.fit_intercept
        self.whole_penalty = inputs.options.penalty.shared_form(len(at.coef))
        self.whole_box = box
        self.units = scales.units
        self.member = np.zeros(len(at.coef), bool)
        self.in_order = False
        self.own_diagonals = False

        size = np.repeat(model.columns.size, len(at.intercept))
        self.unit_curvature = float(np.mean(np.diagonal(model.intercept_hessian(at)))) or 1.0
        self.curvature = self.unit_curvature * np.append(size**2, np.ones(len(at.intercept)))
        extremes = np.array([size.min(), size.max(), self.unit_curvature, largest])
        self.precise = bool(np.any((extremes < 1 / _FLOAT32_RANGE) | (extremes > _FLOAT32_RANGE)))

        self.hessian = first_hessian(model, inputs)
        self.chord = None if self.precise else Chord.of(model, inputs, scales, self.hessian.capacity)
        self.n_models = settings.WINDOW if self.chord is None else 2 * settings.WINDOW
        self.iterations = 1.0
        self.move_to(at)

    @property
    def variables(self) -> np.ndarray:
        return self.hessian.variables

    @property
    def is_rounded(self) -> bool:
        """Whether any of its products are in float32."""
        return not self.precise and (self.hessian.rounded or self.chord is not None)

    @property
    def widest(self) -> int:
        """The most lambdas for one round. Chord iterations see further, and each fit holds its predictors in memory."""
        if self.chord is not None:
            return self.n_models
        if self.model.loss.quadratic:
            return settings.WINDOW
        return int(min(max(settings.AT_ONCE // self.model.loss.b.size, settings.WINDOW // 3), settings.WINDOW))

    def n_calls(self, n_models: int) -> int:
        """Return among how many calls so many models are dealt out. Those that go in order take one."""
        if self.in_order:
            return 1
        return n_parts(n_models // 2, n_models * self.iterations * self.hessian.work)

    def companions(self, chosen: np.ndarray) -> np.ndarray:
        """Return `Penalty.companions` for a stack of masks on the slots in use."""
        padded = np.zeros((len(chosen), self.hessian.capacity), bool)
        padded[:, : chosen.shape[1]] = chosen
        return self.penalty.companions(padded)[:, : chosen.shape[1]]

    def insist_on_precision(self) -> None:
        """Use float64 from the next `update` on, which takes another compiled program."""
        self.precise = True
        self.stale = True

    def move_to(self, at: Fit) -> None:
        """Take the Hessian at another fit, from the next `update` on."""
        self.anchor = self._anchor_at(at)
        self.stale = True

    def _anchor_at(self, fit: Fit) -> Anchor:
        return Anchor.of(self.model, fit, self.fit_intercept, 1e-14 * self.unit_curvature)

    def allow_for_unlike_fits(self) -> None:
        """Give each nonconvex model its own diagonal from now on.

        Nonconvex fits at neighbouring lambdas can differ in which rows they separate. A variable may then have next to
        no curvature in one of them, and much in another. Chord iterations correct for that already, and with several
        classes the diagonals cost more than the rounds that they save.
        """
        loss = self.model.loss
        self.own_diagonals = self.chord is None and not (loss.quadratic or loss.outputs or self.whole_penalty.convex)

    def view_from(self, fit: Fit) -> View:
        rows = self.model.on_rows
        if rows is None or fit is self.anchor.fit:
            return View(self.anchor, self.hessian.means, np.ones(len(self.variables)))
        anchor = self._anchor_at(fit)
        sums, squares = rows.hessian_margins(fit, self.variables, not self.precise)
        means = anchor.means(sums)
        own = self._positive(squares - np.sum(sums * means, axis=1))
        return View(anchor, means, np.sqrt(own / self._positive(self.hessian.diagonal)))

    def _positive(self, diagonal: Floats) -> Floats:
        return np.maximum(diagonal, 1e-12 * self.curvature[self.variables])

    def update(self, wanted: np.ndarray) -> None:
        """Hold the variables of the mask `wanted`. Others stay as long as there is room."""
        new = np.flatnonzero(wanted & ~self.member)
        if not (self.stale or len(new)):
            return
        hessian = next_hessian(self.hessian, self.model, wanted)
        with np.errstate(over="ignore", invalid="ignore"):
            if self.stale or hessian is not self.hessian:
                hessian.rebuild(self.anchor, wanted, self.precise)
            else:
                hessian.extend(wanted, new)
        self.hessian = hessian
        self.stale = False
        self.member = np.zeros_like(wanted)
        self.member[self.variables] = True
        self._restrict()
        if self.chord is None or self.precise or self.chord.capacity != hessian.capacity:
            self.chord = None
            return
        with np.errstate(over="ignore"):  # The program ignores data that is not finite.
            self.chord.lay_out(hessian, self.anchor.inverse[0, 0])

    def _restrict(self) -> None:
        variables = self.variables
        m = len(variables)
        slots = np.full(self.hessian.capacity, -1)
        slots[:m] = variables
        box = None
        if self.whole_box is not None:
            box = self.whole_box.part(slots)
            box.lower[m:] = 0
            box.upper[m:] = 0
        per_slot = np.ones((3, self.hessian.capacity))
        per_slot[0, :m] = self._positive(self.hessian.diagonal)
        per_slot[1, :m] = self.curvature[variables]
        per_slot[2, :m] = self.units[variables]
        self.penalty = cast(Penalty, self.whole_penalty.take(slots))
        if self.hessian.copies > 1:
            self.penalty = self.penalty.in_whole_rows(self.hessian.copies)
        self.arguments = self.hessian.operand(), self.penalty, box, per_slot
