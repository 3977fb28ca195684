"""Progress of long work. Nothing is shown unless the command line has set a watcher."""

from collections.abc import Callable, Iterable, Iterator, Sized
from contextvars import ContextVar
from typing import Any, TypeVar

T = TypeVar("T")

watcher: ContextVar[Callable[[Iterable[Any], str, int | None], Iterator[Any]] | None] = ContextVar(
    "watcher", default=None
)


def track(items: Iterable[T], description: str, total: int | None = None) -> Iterable[T]:
    """Pass `items` through, letting the watcher count them."""
    watch = watcher.get()
    if watch is None:
        return items
    return watch(items, description, len(items) if isinstance(items, Sized) else total)
