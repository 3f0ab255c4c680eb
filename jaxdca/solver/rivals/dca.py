"""Two ways to speed up the proximal DC algorithm without extrapolating: a line search, and inertia."""

import jax.numpy as jnp
from jax import lax

from ...arguments.checks import read_number
from ...problem.problem import Point, Problem
from ...tracing.lanes import select
from ...tracing.types import Array, Scalar
from ..metrics import Identity
from ..momentum import Contract
from ..spdcae import SPDCAe
from ..state import Solver, State
from ..steps import Backtracking, FixedStep

_SHORTEST_BOOST = 1 / 16
_LONGEST_BOOST = 1e6


class _AroundPDCA(Solver):
    L: Scalar | None = None

    def __post_init__(self) -> None:
        self._set(L=FixedStep(self.L).L)

    def plain(self, problem: Problem) -> SPDCAe:
        """Return the proximal DC algorithm. It backtracks only if no `L` is given or known."""
        known = self.L is not None or getattr(problem.loss, "max_curvature", None) is not None
        step = FixedStep().replace(L=self.L) if known else Backtracking()
        return SPDCAe(Identity(), step, Contract(0.0), lookahead=False)

    def init(self, problem: Problem, point: Point, gradient: Array, curvature: Array) -> State:
        return self.plain(problem).init(problem, point, gradient, curvature)


class BoostedDCA(_AroundPDCA):
    """The boosted DC algorithm of Aragon Artacho and Vuong, with the slack of Ferreira, Santos and Souza.

    A proximal DC step leads from `x` to `y`, by `d`. The next starts from `y + s d`, where `s` is halved, from twice
    its last value, until `F(y + s d) <= F(y) - (alpha s^2 - slack / k) L ||d||^2`. The slack is needed because `d` may
    ascend where `g` has a kink. The iterates that are reported are the points `y`, which have exact zeros.

    Attributes:
        L: The step is `1 / L`. By default that of `FixedStep`, or found by backtracking if the loss has no such bound.
        alpha: The descent that a boost must bring.
        slack: Below 1/2, so that a boost never gives back all that its step gained.
    """

    alpha: Scalar = 1e-4
    slack: Scalar = 0.25

    def __post_init__(self) -> None:
        super().__post_init__()
        read_number(self, "alpha", lambda alpha: alpha > 0, "positive")
        read_number(self, "slack", lambda slack: (slack >= 0) & (slack < 0.5), "at least 0 and below 0.5")

    def iterate(self, problem: Problem, state: State, running: Array) -> State:
        """The state's `theta` is the last `s`."""
        y = state.point
        gain = state.L * jnp.sum((state.point.x - state.previous.x) ** 2)
        g, h = problem.g_and_h(y.x)
        rounding = 4 * jnp.finfo(gain.dtype).eps * (abs(y.f) + abs(g) + abs(h))
        ceiling = state.objective + self.slack / jnp.maximum(state.k, 1).astype(gain.dtype) * gain - rounding

        def halve(search: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            s = search[0] / 2
            ahead = problem.extrapolate(y, state.previous, s, state.step)
            return s, ahead.x, problem.objective(ahead) <= ceiling - self.alpha * s**2 * gain

        def goes_on(search: tuple[Array, Array, Array]) -> Array:
            return running & (gain > 0) & ~search[2] & (search[0] > _SHORTEST_BOOST)

        s, x, found = lax.while_loop(
            goes_on, halve, (2 * jnp.clip(2 * state.theta, 1, _LONGEST_BOOST), y.x, jnp.array(False))
        )
        # A fresh image: the rounding error of an extrapolated one would grow by `s` in every iteration.
        start = select(found, problem.point(x), y)
        state = state.moved_to(problem, start).replace(theta=0 * s)
        return self.plain(problem).iterate(problem, state, running).replace(theta=jnp.where(found, s, 0))


class _Pushed(Problem):
    push: Array

    def subgradient(self, x: Array, gradient: Array) -> Array:
        return super().subgradient(x, gradient) + self.push


class InertialDCA(_AroundPDCA):
    """The inertial DC algorithm of de Oliveira and Tcheou, with the wider range of You and Niu.

    It is the proximal DC step with `inertia L (x^k - x^(k-1))` added to the subgradient of `h`.

    Attributes:
        L: As in `BoostedDCA`.
        inertia: Below 1/2, so that `F(x^k) + L ||x^k - x^(k-1)||^2 / 4` falls.
    """

    inertia: Scalar = 0.499

    def __post_init__(self) -> None:
        super().__post_init__()
        read_number(self, "inertia", lambda inertia: (inertia >= 0) & (inertia < 0.5), "at least 0 and below 0.5")

    def iterate(self, problem: Problem, state: State, running: Array) -> State:
        plain = self.plain(problem)
        least = plain.step.guess(state.L, state.k + 1, state.streak)  # That is at most this `L`, and the one before.
        push = self.inertia * least * (state.point.x - state.previous.x)
        new = plain.iterate(_Pushed(**vars(problem), push=push), state, running)
        return new.replace(pull=new.pull + push)
