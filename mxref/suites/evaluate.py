"""Evaluation of a batch of cases: an array with a row for each case and a column per field."""

import numpy as np

from mxref.errors import MxrefError
from mxref.scalar.array import Array
from mxref.suites.operations import Operation
from mxref.suites.ports import batch_dtype, field_count


def evaluate_batch(
    operation: Operation, cases: Array, engine: str = "auto", first: int = 0
) -> Array:
    """Return the results of `cases`. `first` is how many came before, for an error message."""
    results = np.empty((len(cases), field_count(operation.outputs)), batch_dtype(operation.outputs))
    for row, case in enumerate(cases.tolist()):
        try:
            results[row] = operation.evaluate(case)
        except MxrefError as error:
            raise type(error)(f"case {first + row + 1}: {error}") from None
    return results
