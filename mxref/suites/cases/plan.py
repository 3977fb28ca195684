"""Which cases a suite holds, and in what order."""

from dataclasses import dataclass

import numpy as np

from mxref.scalar.array import Array
from mxref.scalar.random import splitmix64
from mxref.suites.operations import Operation
from mxref.suites.ports import batch_dtype, ports_by_field


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """What to generate. The seed is the config's."""

    level: int = 1
    count: int | None = None
    exhaustive: bool = False
    random: bool = False
    without: tuple[str, ...] = ()


class Cases:
    """The cases of a suite. Case i depends only on the operation, the recipe and i."""

    def __init__(self, operation: Operation, recipe: Recipe) -> None:
        self.operation = operation
        self.count = recipe.count or 1000

    def batch(self, start: int, stop: int) -> tuple[Array, list[str]]:
        """Return the inputs and labels of the cases from `start` up to `stop`."""
        fields, seed = ports_by_field(self.operation.inputs), self.operation.config.seed
        rows = [
            [
                splitmix64(splitmix64(seed, i), j) % (1 << port.bits)
                for j, (port, _) in enumerate(fields)
            ]
            for i in range(start, stop)
        ]
        return np.array(rows, batch_dtype(self.operation.inputs)), ["random/bits"] * len(rows)
