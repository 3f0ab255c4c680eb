"""The state of one lambda on its way to a certificate."""

import math
from dataclasses import dataclass

from ....solver.loop.result import Status
from ....solver.newton import settings
from ....solver.newton.accept import Progress
from ....tracing.types import Floats
from ..models import Fit


@dataclass
class Search:
    """A lambda in the window.

    Attributes:
        index: Its place among the lambdas to solve.
        fit: The last accepted fit, or the start.
        progress: Its residual is infinite until that has been measured at this lambda.
        reported: The residual to show to the user.
        rejected: Whether its last step was.
        is_mild: Whether each of its steps has left a small residual, so that only the age of the Hessian holds it up.
        passed: Whether a nonconvex path has gone on from here.
        jump: The way from `fit` to where the next round is to start.
    """

    index: int
    lam: float
    fit: Fit
    progress: Progress
    reported: float = math.inf
    n_iter: int = 0
    status: Status | None = None
    rejected: bool = False
    is_mild: bool = True
    passed: bool = False
    exchanges: int = 0
    jump: Floats | None = None

    @property
    def is_settling(self) -> bool:
        """Whether it has ended, or its further steps are too small to change the basin."""
        enough = settings.MILD if self.is_mild else settings.ON_TRACK
        return self.status is not None or self.progress.residual <= enough

    @property
    def on_track(self) -> bool:
        """Whether a nonconvex path may go on from here."""
        return self.passed or self.is_settling

    @property
    def is_failing(self) -> bool:
        """Whether its last step was rejected or gained nothing."""
        return self.rejected or self.progress.idle > 0

    def reopen(self, jump: Floats) -> None:
        """Go on after a jump, although the fit may have been certified."""
        self.status = None
        self.progress = self.progress._replace(residual=math.inf, best=math.inf)
        self.jump = jump
        self.exchanges += 1
