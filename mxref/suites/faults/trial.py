"""Cases to try faults on, and what the exact model meets in each."""

from collections.abc import Callable, Hashable
from enum import IntFlag
from typing import Final

import numpy as np
from gmpy2 import mpq

from mxref.scalar import real
from mxref.scalar.array import Array
from mxref.scalar.formats import EXACT
from mxref.scalar.modes import INEXACT
from mxref.scalar.real import dyadic, floor_log2
from mxref.suites.cases.watch import Event, watch
from mxref.suites.operations import Operation
from mxref.suites.operations.scalars import ScalarOperation


class Meets(IntFlag):
    """What a rounding can meet. A fault that concerns one of these is not run on other cases."""

    INEXACT = 1
    TIE = 2
    TINY = 4
    TOP = 8


_INNER_SHIFT: Final = len(Meets)
_INEXACT, _TIE, _TINY, _TOP = (int(flag) for flag in Meets)


class Trial:
    """Cases with their exact results. `previous` holds the inputs that came before each.

    If it is left out, the cases are taken to be consecutive, with zeros before the first.
    """

    def __init__(
        self, operation: Operation, cases: Array, expected: Array, previous: Array | None = None
    ) -> None:
        self.operation, self.cases, self.expected = operation, cases, expected
        self.previous = preceding(cases) if previous is None else previous
        self._known: dict[Hashable, tuple[Array, Array]] = {}

    def __len__(self) -> int:
        return len(self.cases)

    def remembered(self, key: Hashable, rows: Array, compute: Callable[[Array], Array]) -> Array:
        """Return ``compute(rows)``, working out each row only once for each `key`."""
        if key not in self._known:
            none = compute(rows[:0])
            table = np.zeros((len(self), *none.shape[1:]), none.dtype)
            self._known[key] = table, np.zeros(len(self), bool)
        table, is_done = self._known[key]
        fresh = rows[~is_done[rows]]
        if len(fresh):
            table[fresh], is_done[fresh] = compute(fresh), True
        return np.asarray(table[rows])

    def meets(self, rows: Array, what: Meets, is_inner: bool) -> Array:
        """Say in which cases the last rounding, or else one before it, meets `what`."""
        found = self.remembered(Meets, rows, self._watch)
        return np.asarray(found & (int(what) << _INNER_SHIFT * is_inner) != 0)

    def _watch(self, rows: Array) -> Array:
        is_scalar = isinstance(self.operation, ScalarOperation)
        last = ("round",) if is_scalar else ("element", "output")
        found = []
        for case in self.cases[rows].tolist():
            met = 0
            for event in watch(self.operation, case):
                if event.exact and event.format is not EXACT:
                    met |= _met(event) << _INNER_SHIFT * (event.kind not in last)
            found.append(met)
        return np.array(found, np.uint8)


def preceding(cases: Array, before: Array | None = None) -> Array:
    """Return for each of some consecutive cases the one before it. `before` is the first's."""
    return np.concatenate([np.zeros_like(cases[:1]) if before is None else before, cases[:-1]])


def _met(event: Event) -> int:
    x, fmt = event.exact, event.format
    if not isinstance(x, mpq):
        return _TOP * real.is_infinite(x)
    met, exponent = 0, floor_log2(x)
    if event.flags & INEXACT:
        step = fmt.step_exponent(exponent) or 0
        met = _INEXACT | _TIE * ((x * dyadic(1, -step)).denominator == 2)
    if fmt.bounded:
        met |= _TOP * (4 * abs(x) > fmt.max)
        met |= _TINY * (exponent < fmt.tiny_below if fmt.tiny_below is not None else 0)
    return met
