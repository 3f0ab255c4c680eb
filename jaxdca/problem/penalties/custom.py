"""A penalty made of the user's own functions."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp

from ...tracing.closures import Closure
from ...tracing.layout import Layout
from ...tracing.types import Array, PyTree, Scalar, static
from ..constraints import Constraint
from .penalty import Penalty


class Custom(Penalty):
    """`lam (g(x) - h(x))` for your own convex functions of x, which may close over arrays.

    Args:
        g: `x -> scalar`. Omit it, with `prox`, if there is only an `h`.
        prox: `(v, step) -> x`, the minimiser of `g(x) + sum((x - v)^2 / step) / 2`. `step` is shaped like
            x and already includes `lam`. Its entries are all equal, unless `separable`.
        h: `x -> scalar`, optional.
        subgradient: `x -> subgradient of h`. By default it comes from autodiff, with 0 where that gives
            NaN, as for a norm at 0.
        lam: The strength.
        separable: Say `True` if `g` is a sum over entries. Each entry then gets a step of its own, which is
            faster on columns of unequal scale, and `g` can be combined with a box.
        skip: Leaves of a pytree to leave alone. Your functions see `None` in their place.

    Examples:
        >>> import jax.numpy as jnp
        >>> from jaxdca import penalties
        >>> l1_minus_max = penalties.Custom(
        ...     g=lambda x: abs(x).sum(),
        ...     prox=lambda v, step: jnp.sign(v) * jnp.maximum(abs(v) - step, 0),
        ...     h=lambda x: abs(x).max(),
        ... )
        >>> float(l1_minus_max([1.0, -3.0]))
        1.0
    """

    given: tuple[Any, ...] = static(default=(), repr=False)
    traced: dict[str, Closure] | None = None
    separable: bool = static(default=False)

    def __init__(
        self,
        g: Callable[[PyTree], Array] | None = None,
        prox: Callable[[PyTree, PyTree], PyTree] | None = None,
        h: Callable[[PyTree], Array] | None = None,
        subgradient: Callable[[PyTree], PyTree] | None = None,
        *,
        lam: Scalar = 1.0,
        separable: bool = False,
        skip: Any = (),
    ) -> None:
        if (g is None) != (prox is None) or (subgradient is not None and h is None):
            raise ValueError("g and prox must be given together, and a subgradient needs its h")
        named = {"g": g, "prox": prox, "h": h, "subgradient": subgradient}
        self._set(given=tuple((name, f) for name, f in named.items() if f is not None), traced=None)
        self._set(lam=lam, factor=None, l1_ratio=1.0, skip=skip, separable=separable or g is None)
        self.__post_init__()

    def _arguments(self) -> dict[str, Any]:
        return {**dict(self.given), "lam": self.lam, "separable": self.separable, "skip": self.skip}

    @property
    def equal_steps(self) -> bool:  # type: ignore[override]
        return not self.separable

    @property
    def has_zeros(self) -> bool:  # type: ignore[override]
        return self.separable and "prox" in (self.traced or {})

    def trace(self, layout: Layout, x: PyTree) -> Self:
        if self.traced is not None:
            return self
        if layout.penalises_complex:
            raise ValueError("Custom takes no complex x: make its real and imaginary parts two real leaves")
        vector = jax.ShapeDtypeStruct((layout.n_penalised,), jnp.finfo(jax.tree.leaves(x)[0].dtype).dtype)

        def on_vectors(name: str, function: Any) -> Closure:
            def flat(*vectors: Array) -> Array:
                out = function(*map(layout.unflatten, vectors))
                return jnp.concatenate([jnp.ravel(a) for a in jax.tree.leaves(out)]).astype(vector.dtype)

            closure = Closure.trace(flat, *[vector] * (2 if name == "prox" else 1))
            size = closure.program.jaxpr.out_avals[0].size
            wanted = 1 if name in "gh" else vector.size
            if size != wanted:
                raise ValueError(f"the penalty's {name} must return {wanted} numbers, but returned {size}")
            return closure

        return self.replace(given=(), traced={name: on_vectors(name, f) for name, f in self.given})

    def _function(self, name: str, x: Array) -> Closure | None:
        return (self.trace(Layout.of(x), x).traced or {}).get(name)

    def g(self, x: Array) -> Array:
        g = self._function("g", x)
        return (self.level * g(x)[0] if g else 0) + self.ridge * jnp.sum(x**2) / 2

    def h(self, x: Array) -> Array:
        h = self._function("h", x)
        return self.level * h(x)[0] if h else super().h(x)

    def prox(self, v: Array, step: Array) -> Array:
        prox = self._function("prox", v)
        v, step = self.without_ridge(v, step)
        return prox(v, jnp.broadcast_to(self.level * step, v.shape)) if prox else v

    def subgradient(self, x: Array, gradient: Array | None = None) -> Array:
        given = self._function("subgradient", x)
        if given:
            return self.level * given(x)
        undefined = jnp.isnan(jax.grad(self.h)(jax.lax.stop_gradient(x))) & ~jnp.isnan(x)
        return jnp.where(undefined, 0, jax.grad(self.h)(jnp.where(undefined, 1, x)))

    def accepts(self, constraint: Constraint) -> bool:
        has_g = "prox" in (self.traced or dict(self.given))
        return not has_g or (self.separable and constraint.box is not None)

    @property
    def hides_bounds(self) -> bool:
        prox = (self.traced or {}).get("prox")
        return prox is not None and bool(prox.captured)
