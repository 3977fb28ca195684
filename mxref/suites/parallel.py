"""Splitting work so that its outcome does not depend on the split."""

import re
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, Executor, Future
from typing import Final, NamedTuple, Self, TypeVar

from mxref.errors import MxrefError, brief

T = TypeVar("T")
R = TypeVar("R")

_IN_FLIGHT: Final = 64
"""Tasks handed out before the first is waited for. This bounds the results held in memory."""


class Shard(NamedTuple):
    """Part `number`, counted from 1, of `parts` consecutive and nearly equal parts."""

    number: int = 1
    parts: int = 1

    @classmethod
    def parse(cls, text: str | None) -> Self:
        """Read "I/N". None is the whole."""
        match = re.fullmatch(r"([0-9]{1,18})/([0-9]{1,18})", "1/1" if text is None else str(text))
        if not match or not 1 <= int(match[1]) <= int(match[2]):
            raise MxrefError(f"a shard is I/N with I from 1 to N, such as 1/4, not {brief(text)}")
        return cls(int(match[1]), int(match[2]))

    def of(self, count: int) -> range:
        """Return this shard's share of `count` items.

        >>> [Shard(number, 3).of(10) for number in (1, 2, 3)]
        [range(0, 3), range(3, 6), range(6, 10)]
        """
        return range(count * (self.number - 1) // self.parts, count * self.number // self.parts)

    def __str__(self) -> str:
        return f"{self.number}/{self.parts}"


def ordered_map(
    function: Callable[[T], R], items: Iterable[T], executor: Executor | None = None
) -> Iterator[R]:
    """Yield ``function(item)`` in order. Unlike `Executor.map`, this reads `items` lazily."""
    if executor is None:
        yield from map(function, items)
        return
    if not hasattr(executor, "submit"):
        raise MxrefError(f"executor must be a concurrent.futures executor, not {brief(executor)}")
    pending: deque[Future[R]] = deque()
    try:
        for item in items:
            pending.append(executor.submit(function, item))
            if len(pending) >= _IN_FLIGHT:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    except BrokenExecutor as error:
        raise MxrefError(f"a worker was lost: {error}") from None
    finally:
        for future in pending:
            future.cancel()
