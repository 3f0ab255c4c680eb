"""A job run on the CPU as it would run on a GPU, with a record of every program that it calls."""

import contextlib
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

from jaxdca.regression.device import chain, memory
from jaxdca.regression.device.stored import DeviceProgram
from jaxdca.tracing.process import double_precision

from .cards import Card
from .kernels import Compiled, Totals
from .trips import MOST_SITES, GpuForm

USABLE = 0.75  # JAX takes this share of a GPU's memory.


class Cost(NamedTuple):
    """What a job takes on a card. `peak` is `scratch` with the arguments and results of a program."""

    totals: Totals
    scratch: int
    peak: int


class Record:
    """The calls of one program on arguments of one shape."""

    def __init__(self, program: DeviceProgram, arguments: tuple[Any, ...]) -> None:
        self.function = program.function
        self.options = program.options()
        self.shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(np.shape(leaf), jnp.result_type(leaf)), arguments)
        self.precision = double_precision if jax.config.jax_enable_x64 else contextlib.nullcontext
        self.form = GpuForm(self.function, *self.shapes)
        self.counted = jax.jit(self.form.counted)
        self.calls = 0
        self.counts = np.zeros(MOST_SITES, int)
        self.on_card: dict[Card, Any] = {}

    def call(self, *arguments: Any) -> Any:
        result, counts = self.counted(*arguments)
        self.calls += 1
        self.counts += np.asarray(counts)
        return result

    def _compile(self, function: Callable[..., Any], card: Card) -> Any:
        sharding = card.sharding()
        shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=sharding), self.shapes)
        with self.precision():
            return jax.jit(function, compiler_options=self.options).lower(*shapes).compile()

    def compiled(self, card: Card) -> Any:
        if card not in self.on_card:
            self.on_card[card] = self._compile(self.form.named, card)
        return self.on_card[card]

    def memory(self, card: Card) -> int:
        sizes = self.compiled(card).memory_analysis()
        return sizes.temp_size_in_bytes + sizes.output_size_in_bytes

    def cost(self, card: Card) -> Cost:
        compiled = self.compiled(card)
        totals = Compiled(compiled.as_text()).totals(self.calls, self.counts)
        sizes = compiled.memory_analysis()
        return Cost(totals, sizes.temp_size_in_bytes, self.memory(card) + sizes.argument_size_in_bytes)

    def seconds_to_compile(self, card: Card) -> float:
        """Return the time to trace and compile the program as it is written, without numbered sites."""
        began = time.perf_counter()
        self._compile(self.function, card)
        return time.perf_counter() - began


class Rehearsal:
    """While it is `running`, the device route takes the CPU for the card."""

    def __init__(self, card: Card) -> None:
        self.card = card
        self.records: dict[Any, Record] = {}

    def record(self, program: DeviceProgram, arguments: tuple[Any, ...]) -> Record:
        leaves, structure = jax.tree.flatten(arguments)
        kind = program, structure, *((np.shape(leaf), jnp.result_type(leaf)) for leaf in leaves)
        if kind not in self.records:
            self.records[kind] = Record(program, arguments)
        return self.records[kind]

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        def call(program: DeviceProgram, *arguments: Any) -> Any:
            return self.record(program, arguments).call(*arguments)

        def needs(program: DeviceProgram, *arguments: Any) -> int:
            return self.record(program, arguments).memory(self.card)

        with (
            mock.patch.multiple(DeviceProgram, __call__=call, memory=needs),
            mock.patch.object(memory, "free_bytes", lambda *_: USABLE * self.card.memory),
            mock.patch.object(jax, "default_backend", lambda: "gpu"),
            mock.patch.object(chain, "SECONDS_PER_CALL", np.inf),  # The counts must not depend on the CPU's speed.
        ):
            yield

    def cost(self, card: Card) -> Cost:
        totals, scratch, peak = zip(*(record.cost(card) for record in self.records.values()), strict=True)
        return Cost(Totals.of(totals), max(scratch), max(peak))

    def seconds_to_compile(self, card: Card) -> float:
        jax.clear_caches()
        with self.running():
            return sum(record.seconds_to_compile(card) for record in self.records.values())
