"""From an operation and a recipe to a suite on disk."""

from dataclasses import asdict

from mxref.progress import track
from mxref.storage.reading import PathName
from mxref.suites.cases import Cases, Recipe
from mxref.suites.evaluate import evaluate_batch
from mxref.suites.operations import Operation
from mxref.suites.suite import Piece, Suite, batch_size, make_piece, write_suite


def generate(
    operation: Operation,
    folder: PathName,
    recipe: Recipe,
    *,
    engine: str = "auto",
    force: bool = False,
) -> Suite:
    cases, step = Cases(operation, recipe), batch_size(operation)

    def piece(start: int) -> Piece:
        inputs, labels = cases.batch(start, min(start + step, cases.count))
        expected = evaluate_batch(operation, inputs, engine, start)
        return make_piece(operation, inputs, expected, labels)

    pieces = map(piece, track(range(0, cases.count, step), "Generating"))
    return write_suite(folder, operation, pieces, asdict(recipe), force)
