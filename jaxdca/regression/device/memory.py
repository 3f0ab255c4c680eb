"""How much of a device's memory a fit takes. These estimates come from the shapes, before anything is compiled.

They choose the route and the number of lanes. `chain` then holds each compiled program to what is free.
"""

from typing import NamedTuple, Self

import jax
import scipy.sparse

from ...arguments.checks import memory_limit
from ...problem.operators.blocks import block_height
from ...solver.newton import cost, select, settings
from ...tracing.process import default_device
from ..table.inputs import Inputs
from .padding import Padding

SPARE = 0.5e9  # Scratch memory aims to stay within twice the data and this many bytes.


def free_bytes(device: jax.Device | None = None) -> float:
    """Return the memory that JAX can still take on a device, by default on its default one."""
    stats = (device or default_device()).memory_stats() or {}
    return stats.get("bytes_limit", memory_limit()) - stats.get("bytes_in_use", 0)


class Needs(NamedTuple):
    """The bytes that the parts of a fit take.

    Attributes:
        data: X as the user holds it.
        upload: X as the device holds it, unless it is there already.
        block: The rows from which a Hessian is built at one time.
        fold: The Hessian of one fold, in float32 and with one copy.
        lane: One lambda of one fold.
    """

    data: float
    upload: float
    block: float
    fold: float
    lane: float

    @classmethod
    def of(cls, inputs: Inputs) -> Self:
        X = inputs.data.X
        number = inputs.data.dtype.itemsize
        rows, columns = Padding.of(inputs).shape
        outputs = inputs.data.response.n_outputs
        slots = min(select.expected_size(rows * outputs, select.largest_traced_set()), (columns + 1) * outputs)
        lane: float = number * cost.numbers_in_a_lane(rows * outputs, columns * outputs)
        data = X.size * number
        upload = 0 if isinstance(X, jax.Array) else rows * columns * number
        if scipy.sparse.issparse(X):  # It is stored by rows and by columns, in strips that each give a sum.
            data = X.size * (number + 4)
            upload = 3 * data
            slots = min(slots, settings.SPARSE_GROWTH * X.size / rows + 1)
            lane += number * outputs * X.size / 4
        block = 2 * number * block_height(rows, int(slots)) * slots
        return cls(data, upload, block, 8 * slots**2, lane)

    @property
    def least(self) -> float:
        """What it takes to solve one lambda of one fold at a time."""
        return self.upload + self.block + self.fold + self.lane

    def _budget(self) -> float:
        """Return the bytes for folds and lanes, once X is on the device."""
        return min(free_bytes(), 2 * self.data + SPARE) - self.block

    def most_folds(self) -> int:
        """Return how many folds can be solved side by side."""
        return max(int(self._budget() // (self.fold + self.lane)), 1)

    def most_lanes(self, n_folds: int) -> int:
        """Return how many lambdas each of so many folds can solve at once."""
        return max(int((self._budget() / n_folds - self.fold) // self.lane), 1)
