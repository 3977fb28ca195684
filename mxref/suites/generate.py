"""From an operation and a recipe to a suite on disk."""

from collections.abc import Iterator
from concurrent.futures import Executor
from dataclasses import asdict
from functools import lru_cache, partial

from mxref.progress import track
from mxref.storage.reading import PathName
from mxref.suites.cases import Cases, Recipe
from mxref.suites.evaluate import evaluate_batch
from mxref.suites.operations import Operation
from mxref.suites.parallel import Shard, ordered_map
from mxref.suites.suite import Piece, Suite, batch_size, make_piece, write_suite

# A worker is sent only a range, and builds the directed cases once for all its ranges.
_cases = lru_cache(maxsize=1)(Cases)


def generate(
    operation: Operation,
    folder: PathName,
    recipe: Recipe | None = None,
    *,
    shard: str | None = None,
    executor: Executor | None = None,
    engine: str = "auto",
    force: bool = False,
) -> Suite:
    """Write a suite. Its bytes do not depend on `executor` or `engine`.

    `shard` is "I/N". Each shard is a suite, and their files joined in order are the whole one's.
    """
    recipe, part = recipe or Recipe(), Shard.parse(shard)

    def pieces() -> Iterator[Piece]:  # Lazy, so that an occupied folder is refused at once.
        share, step = part.of(_cases(operation, recipe).count), batch_size(operation)
        starts = range(0, len(share), step)
        work = partial(_piece, operation, recipe, engine)
        done = ordered_map(work, (share[start : start + step] for start in starts), executor)
        yield from track(done, "Generating", len(starts))

    about = asdict(recipe) | ({"shard": str(part)} if part.parts > 1 else {})
    return write_suite(folder, operation, pieces(), about, force)


def _piece(operation: Operation, recipe: Recipe, engine: str, span: range) -> Piece:
    inputs, labels = _cases(operation, recipe).batch(span.start, span.stop)
    expected = evaluate_batch(operation, inputs, engine, span.start)
    return make_piece(operation, inputs, expected, labels)
