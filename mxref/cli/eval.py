"""mxref eval."""

import sys
from io import BufferedIOBase
from typing import Any, cast

import cloup

from mxref.cli.options import command, engine_option, operation_options, take_operation
from mxref.progress import track
from mxref.suites.evaluate import evaluate_batch
from mxref.suites.lines import layout_of


@command("eval")
@cloup.argument("op")
@engine_option
@operation_options
def eval_command(op: str, engine: str, **flags: Any) -> None:
    """Read input lines on stdin, and write the exact model's result lines on stdout.

    OP and its options are those of mxref gen. With --config SUITE/manifest.json, they are the
    suite's.

    \b
    Example:
      echo 3e99999a | mxref eval round --to e4m3
    """
    operation = take_operation(op, flags)
    batches = layout_of(operation.inputs).read(cast(BufferedIOBase, sys.stdin.buffer), "stdin")
    done = 0
    for cases in batches if sys.stdout.isatty() else track(batches, "Evaluating"):
        results = evaluate_batch(operation, cases, engine, done)
        sys.stdout.buffer.write(layout_of(operation.outputs).format(results))
        sys.stdout.buffer.flush()
        done += len(cases)
