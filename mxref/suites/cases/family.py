"""Families of directed cases, and how they share a budget."""

import heapq
from collections.abc import Iterable, Iterator
from typing import Final, NamedTuple, TypeAlias

from mxref.suites.cases.chance import Chance
from mxref.suites.cases.codes import Codes, codes_of
from mxref.suites.operations import Operation
from mxref.suites.operations.base import Words

Case: TypeAlias = tuple[str, Words]
"""A label and the codes of the ports that matter. The others get a neutral value."""

Attempts: TypeAlias = Iterator[Case | None]
"""None stands for a case that these formats cannot express."""

_PATIENCE: Final = 150
"""How many attempts of a family may give no case. Each that gives one earns a few more."""


def labelled(label: str, words: Words | None) -> Case | None:
    return (label, words) if words else None


def first_of(attempts: Iterable[Words | None]) -> Words | None:
    return next(filter(None, attempts), None)


class Family(NamedTuple):
    """Cases of one kind, in an order that can be cut short anywhere.

    The first `core` of them are in even a compact suite. What is left of a larger budget is
    shared by `weight`.
    """

    attempts: Attempts
    core: int
    weight: int = 1


class Subject:
    """An operation to make cases for, with the classes to leave out and a source of choices."""

    def __init__(self, operation: Operation, without: frozenset[str], chance: Chance) -> None:
        self.operation, self.config = operation, operation.config
        self.without, self.chance = without, chance

    def codes(self, port: str) -> Codes:
        return codes_of(self.operation.ports[port].format, self.without)


def _while_fruitful(attempts: Attempts) -> Iterator[Case]:
    patience = _PATIENCE
    for case in attempts:
        patience += 3 if case else -1
        if case:
            yield case
        elif not patience:
            return


def take_turns(families: Iterable[Family], core_only: bool) -> Iterator[Case]:
    """Yield the cases of all families, interleaved so that any first part is a fair sample.

    Neighbours then come from different families, which exposes state left by the case before.
    """
    members = [x._replace(attempts=_while_fruitful(x.attempts)) for x in families]
    queue = [(False, 0, number, 0) for number in range(len(members))]
    while queue:
        is_past_core, _, number, taken = heapq.heappop(queue)
        if is_past_core and core_only:
            return
        attempts, core, weight = members[number]
        if case := next(attempts, None):
            yield case
            taken += 1
            due = (taken << 20) // core if taken < core else ((taken - core) << 20) // weight
            heapq.heappush(queue, (taken >= core, due, number, taken))
