"""Bins of the inputs alone: each class of code in each lane, each narrow code, and sequences."""

from collections import Counter
from collections.abc import Iterator
from typing import Final

import numpy as np

from mxref.scalar.array import Array
from mxref.suites.cases.codes import Codes, codes_of
from mxref.suites.cases.screen import port_codes
from mxref.suites.operations import Operation
from mxref.suites.operations.blocks import Dequantize
from mxref.suites.operations.products import Product
from mxref.suites.ports import Port, batch_dtype

_SPECIAL: Final = ("nan", "inf")
_NARROW: Final = 8
"""Formats up to this width have a bin for every code."""


def _classes(codes: Codes, words: Array) -> dict[str, Array]:
    names = ("zero", "negative_zero", "subnormal", *_SPECIAL)
    found = {name: codes.is_in(name, words) for name in names}
    normal = ~np.any(list(found.values()), axis=0)
    negative = words & codes.sign_bit != 0
    return found | {"positive": normal & ~negative, "negative": normal & negative}


class OperandBins:
    """A code counts only where it can show in the result.

    A NaN or Inf must be the only one of its case, and then hides the other codes, except in
    dequantize, whose lanes are independent. An element of a product needs a nonzero partner.
    """

    def __init__(self, operation: Operation, without: frozenset[str]) -> None:
        self.operation = operation
        self.ports = {
            port: codes_of(port.format, without) for port in operation.inputs if port.is_numeric
        }
        self.was_special = False

    @staticmethod
    def _lane_bin(port: Port, name: str, lane: int) -> str:
        return f"operand/{port.name}/{name}" + f"/lane={lane}" * (port.count > 1)

    @staticmethod
    def _code_bin(port: Port, code: int) -> str:
        return f"code/{port.name}/0x{code:0{port.format.hex_digits}x}"

    def reachable(self) -> Iterator[str]:
        for port, codes in self.ports.items():
            named = np.array([c for _, c in codes.landmarks + codes.specials], batch_dtype([port]))
            for name, found in _classes(codes, named).items():
                if found.any():
                    yield from (self._lane_bin(port, name, lane) for lane in range(port.count))
            if codes.width <= _NARROW:
                every = np.arange(1 << codes.width)
                yield from (self._code_bin(port, code) for code in every[~codes.is_barred(every)])
            if codes.specials:
                yield "sequence/finite_after_special"

    def count(self, batch: Array) -> Counter[str]:
        counts: Counter[str] = Counter()
        words = {
            port: port_codes(port, batch.astype(batch_dtype(self.operation.inputs), copy=False))
            & ((1 << codes.width) - 1)
            for port, codes in self.ports.items()
        }
        classes = {port: _classes(codes, words[port]) for port, codes in self.ports.items()}
        special = {port: found["nan"] | found["inf"] for port, found in classes.items()}
        specials = np.sum([found.sum(axis=1) for found in special.values()], axis=0)
        for port, codes in self.ports.items():
            shows = specials[:, None] == special[port]
            if isinstance(self.operation, Dequantize):
                hiding = [found.any(axis=1) for x, found in special.items() if x.role != "element"]
                shows = (special[port] & (port.role != "element")) | ~np.any(hiding, 0)[:, None]
            elif isinstance(self.operation, Product) and port.role == "element":
                partner = self.operation.ports["b" if port.name == "a" else "a"]
                if partner.count == port.count:
                    shows &= ~(classes[partner]["zero"] | classes[partner]["negative_zero"])
            for name, found in classes[port].items():
                for lane, count in enumerate((found & shows).sum(axis=0).tolist()):
                    counts[self._lane_bin(port, name, lane)] = count
            if codes.width <= _NARROW:
                held = np.zeros((len(batch), 1 << codes.width), bool)
                held[np.nonzero(shows)[0], words[port][shows].astype(np.intp)] = True
                for code, count in enumerate(held.sum(axis=0).tolist()):
                    counts[self._code_bin(port, code)] = count
        run = np.concatenate([[self.was_special], specials > 0])
        counts["sequence/finite_after_special"] = int((run[:-1] & ~run[1:]).sum())
        self.was_special = bool(run[-1])
        return +counts
