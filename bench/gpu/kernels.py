"""The kernels of a compiled GPU program, read from its text and multiplied by how often each of them runs."""

import math
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple, Self

_KERNELS = "fusion", "custom-call", "copy", "sort", "scatter"
_PARTIAL_READS = "gather", "dynamic-slice", "slice"
_PARTIAL_WRITES = "scatter", "dynamic-update-slice"
_INSTRUCTION = re.compile(r"\s*(?:ROOT )?%(\S+) = (.*?[\]})]) ([a-z-]+)\((.*?)\)(.*)")


class Totals(NamedTuple):
    """What a program does. A wait is a value that the host fetches to decide on a loop or a branch."""

    kernels: float = 0
    waits: float = 0
    bytes: float = 0
    flops: float = 0

    @classmethod
    def of(cls, parts: Sequence[Self]) -> Self:
        return cls(*map(sum, zip(*parts, strict=True)))


class Instruction(NamedTuple):
    name: str
    shape: str
    kind: str
    operands: list[str]
    attributes: str

    def called(self, role: str) -> str:
        return re.search(rf"\b{role}=%([\w.-]+)", self.attributes)[1]

    @property
    def dimensions(self) -> list[int]:
        return [int(size) for size in re.findall(r"\d+", re.search(r"\[(.*?)\]", self.shape)[1])]

    @property
    def bytes(self) -> int:
        # The last result of a library's call is its workspace.
        arrays = re.findall(r"([a-z]+)(\d*)\[([\d,]*)\]", self.shape)
        arrays = arrays[:1] if "cublas" in self.attributes else arrays
        return sum(int(bits or 8) // 8 * math.prod(map(int, re.findall(r"\d+", sizes))) for _, bits, sizes in arrays)

    @property
    def site(self) -> int:
        """The number that `trips` gave this loop or conditional."""
        found = re.search(r'op_name="[^"]*site(\d+)/(while|cond)"', self.attributes)
        if not found:
            raise LookupError(f"nothing tells how often {self.name} runs: {self.attributes[:500]}")
        return int(found[1])


class Compiled:
    """The computations of a program, by their names."""

    def __init__(self, text: str) -> None:
        self.entry = re.search(r"^ENTRY %(\S+)", text, re.MULTILINE)[1]
        self.computations: dict[str, dict[str, Instruction]] = {}
        for name, body in re.findall(r"^(?:ENTRY )?%(\S+) \([^\n]*\{\n(.*?)^\}", text, re.DOTALL | re.MULTILINE):
            lines = (found.groups() for found in map(_INSTRUCTION.match, body.splitlines()) if found)
            self.computations[name] = {
                own: Instruction(own, shape, kind, re.findall(r"%([\w.-]+)", operands) or [operands], rest)
                for own, shape, kind, operands, rest in lines
            }

    def totals(self, calls: int, counts: Sequence[int]) -> Totals:
        """Return the sums over so many calls, in which each site ran as often as `counts` says."""
        return Totals.of([Totals(waits=calls), *(part for _, part in self.parts(self.entry, calls, counts))])

    def parts(self, name: str, times: float, counts: Sequence[int]) -> Iterator[tuple[Instruction, Totals]]:
        """Yield the share of each instruction in a computation that runs so many times, and in all that it calls."""
        for each in self.computations[name].values() if times else ():
            if each.kind in _KERNELS:
                yield each, Totals(times, 0, times * self._traffic(name, each), times * self._flops(name, each))
            elif each.kind == "call":
                yield from self.parts(each.called("to_apply"), times, counts)
            elif each.kind == "async-start":
                yield from self.parts(each.called("calls"), times, counts)
            elif each.kind == "while":
                known = re.search(r'"known_trip_count":\{"n":"(\d+)"', each.attributes)
                trips = times * int(known[1]) if known else counts[each.site]
                yield from self.parts(each.called("body"), trips, counts)
                if not known:
                    yield each, Totals(waits=trips + times)
                    yield from self.parts(each.called("condition"), trips + times, counts)
            elif each.kind == "conditional":
                yield each, Totals(waits=times)
                for i, branch in enumerate(_branches(each)):
                    yield from self.parts(branch, counts[each.site + i], counts)

    def _traffic(self, name: str, kernel: Instruction) -> int:
        """Return the bytes of the operands and the results, of which a gather or a scatter touches only a part."""
        if kernel.kind != "fusion":
            return kernel.bytes + sum(self.computations[name][operand].bytes for operand in kernel.operands)
        inside = self.computations[kernel.called("calls")]
        total = kernel.bytes
        for parameter in (each for each in inside.values() if each.kind == "parameter"):
            uses = list(_uses(inside, parameter.name))
            if uses and all(use.kind in _PARTIAL_READS and first for use, first in uses):
                total += min(sum(use.bytes for use, _ in uses), parameter.bytes)
            elif uses and all(use.kind in _PARTIAL_WRITES and first for use, first in uses):
                updates = [inside[use.operands[2 if use.kind == "scatter" else 1]].bytes for use, _ in uses]
                total += 2 * sum(updates) - parameter.bytes
            else:
                total += parameter.bytes
        return total

    def _flops(self, name: str, kernel: Instruction) -> int:
        """Return the arithmetic of matrix products. All other kernels are taken to wait for memory alone."""
        if kernel.kind == "fusion":
            inside = kernel.called("calls")
            return sum(self._flops(inside, each) for each in self.computations[inside].values())
        summed = re.search(r'lhs_contracting_dim\w+"?[=:][\[{](.*?)[\]}]', kernel.attributes)
        if not summed:
            return 0
        left = self.computations[name][kernel.operands[0]].dimensions
        return 2 * math.prod(kernel.dimensions) * math.prod(left[int(i)] for i in re.findall(r"\d+", summed[1]))


def _branches(conditional: Instruction) -> list[str]:
    listed = re.search(r"branch_computations=\{(.*?)\}", conditional.attributes)
    if listed:
        return re.findall(r"%([\w.-]+)", listed[1])
    return [conditional.called("false_computation"), conditional.called("true_computation")]


def _uses(inside: dict[str, Instruction], name: str) -> Iterator[tuple[Instruction, bool]]:
    """Yield each instruction that reads a value or a view of it, and whether that is its first operand."""
    for each in inside.values():
        if name in each.operands:
            yield from _uses(inside, each.name) if each.kind == "bitcast" else [(each, each.operands[0] == name)]
