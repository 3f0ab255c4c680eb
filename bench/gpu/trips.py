"""A program in the form that it takes on a GPU, with a count of how often each loop body and branch runs.

Its jaxpr is traced again. Each choice by platform goes the GPU's way, and each loop and conditional becomes a numbered
site. The number is in the names of the compiled operations, so that counts from a CPU can be matched with them.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core

MOST_SITES = 2048
Place = tuple[int, ...]  # These are the positions of the equations that lead to a site.
_CALLS = {
    "jit": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
}


class GpuForm:
    """A function of arrays, with its sites. A loop has one, and a conditional has one for each branch in turn."""

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        self.jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        self.structure = jax.tree.structure(shapes)
        self.sites: dict[Place, int] = {}

    def named(self, *arguments: Any) -> Any:
        """Return the function's result. This is the program to compile for a GPU."""
        return self._run(self.jaxpr, jax.tree.leaves(arguments), None, ())[0]

    def counted(self, *arguments: Any) -> tuple[Any, jax.Array]:
        """Return the function's result, and the count of each site."""
        results, counts = self._run(self.jaxpr, jax.tree.leaves(arguments), jnp.zeros(MOST_SITES, jnp.int32), ())
        return self.structure.unflatten(results), counts

    def _site(self, place: Place) -> int:
        site = self.sites.setdefault(place, len(self.sites))
        assert site < MOST_SITES
        return site

    def _run(self, closed: Any, arguments: Sequence[Any], counts: Any, place: Place) -> tuple[list[Any], Any]:
        jaxpr = closed.jaxpr
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *arguments], strict=True))

        def read(variable: Any) -> Any:
            return variable.val if isinstance(variable, core.Literal) else values[variable]

        for position, eqn in enumerate(jaxpr.eqns):
            results, counts = self._equation(eqn, list(map(read, eqn.invars)), counts, (*place, position))
            values.update(zip(eqn.outvars, results, strict=True))
        return [jnp.asarray(read(variable), variable.aval.dtype) for variable in jaxpr.outvars], counts

    def _equation(self, eqn: Any, operands: list[Any], counts: Any, place: Place) -> tuple[list[Any], Any]:
        name = eqn.primitive.name
        if name in _CALLS:
            return self._run(eqn.params[_CALLS[name]], operands, counts, place)
        if name == "custom_linear_solve":  # Its operands are the constants of four functions, and then the right side.
            lengths = eqn.params["const_lengths"]
            constants = operands[lengths.matvec + lengths.vecmat :][: lengths.solve]
            return self._run(eqn.params["jaxprs"].solve, [*constants, *operands[sum(lengths) :]], counts, place)
        platforms = eqn.params.get("branches_platforms")
        if platforms:
            taken = next(i for i, some in enumerate(platforms) if some is None or "cuda" in some)
            return self._run(eqn.params["branches"][taken], operands[1:], counts, place)
        control = {"while": self._while, "scan": self._scan, "cond": self._cond}.get(name)
        if control is None:
            results = eqn.primitive.bind(*operands, **eqn.params)
            return results if eqn.primitive.multiple_results else [results], counts
        with jax.named_scope(f"site{self._site((*place, 0))}"):
            return control(eqn, operands, counts, place)

    def _visit(self, closed: Any, arguments: Sequence[Any], counts: Any, place: Place) -> tuple[list[Any], Any]:
        site = self._site(place)
        return self._run(closed, arguments, None if counts is None else counts.at[site].add(1), place)

    def _cond(self, eqn: Any, operands: list[Any], counts: Any, place: Place) -> tuple[list[Any], Any]:
        branches = list(enumerate(eqn.params["branches"]))
        for i, _ in branches:
            self._site((*place, i))
        visit = functools.partial(self._visit, arguments=operands[1:], counts=counts)
        return lax.switch(operands[0], [functools.partial(visit, branch, place=(*place, i)) for i, branch in branches])

    def _while(self, eqn: Any, operands: list[Any], counts: Any, place: Place) -> tuple[list[Any], Any]:
        n_test = eqn.params["cond_nconsts"]
        n_fixed = n_test + eqn.params["body_nconsts"]

        def goes_on(carry: list[Any]) -> jax.Array:  # Under `vmap`, there is an answer for each lane.
            return self._run(eqn.params["cond_jaxpr"], [*operands[:n_test], *carry], None, (*place, 1))[0][0]

        def step(state: tuple[list[Any], Any]) -> tuple[list[Any], Any]:
            old, counts = state
            new, counts = self._visit(eqn.params["body_jaxpr"], [*operands[n_test:n_fixed], *old], counts, (*place, 0))
            going = goes_on(old)
            if going.ndim:
                masks = [lax.broadcast_in_dim(going, value.shape, range(going.ndim)) for value in new]
                new = list(map(jnp.where, masks, new, old))
            return new, counts

        return lax.while_loop(lambda state: jnp.any(goes_on(state[0])), step, (operands[n_fixed:], counts))

    def _scan(self, eqn: Any, operands: list[Any], counts: Any, place: Place) -> tuple[list[Any], Any]:
        body = eqn.params["jaxpr"]
        n_carried = sum(a.aval.ndim == b.ndim for a, b in zip(eqn.outvars, body.out_avals, strict=True))
        n_whole = sum(a.aval.ndim == b.ndim for a, b in zip(eqn.invars, body.in_avals, strict=True))
        fixed = operands[: n_whole - n_carried]

        def step(state: tuple[list[Any], Any], slices: list[Any]) -> tuple[tuple[list[Any], Any], list[Any]]:
            results, counts = self._visit(body, [*fixed, *state[0], *slices], state[1], (*place, 0))
            return (results[:n_carried], counts), results[n_carried:]

        options = {name: eqn.params[name] for name in ("length", "reverse", "unroll")}
        (carry, counts), stacked = lax.scan(
            step, (operands[len(fixed) : n_whole], counts), operands[n_whole:], **options
        )
        return [*carry, *stacked], counts
