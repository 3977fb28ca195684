"""The flags that spread work over cores and machines."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Iterator
from concurrent.futures import CancelledError, Executor, ProcessPoolExecutor
from contextlib import contextmanager
from typing import Final

import click
import cloup

from mxref.errors import MxrefError
from mxref.extras import need

jobs_option: Final = cloup.option(
    "--jobs", "-j", type=click.IntRange(1, 1024), default=1, metavar="N", help="Use N local cores."
)
parallel_options: Final = cloup.option_group(
    "Splitting (the output is the same)",
    jobs_option,
    cloup.option("--shard", metavar="I/N", help="Do only part I, from 1 to N, of the cases."),
    cloup.option("--scheduler", metavar="ADDRESS", help="Use the workers of a Dask cluster."),
)


@contextmanager
def open_executor(jobs: int, scheduler: str | None = None) -> Iterator[Executor | None]:
    """Yield the executor that the flags ask for, or None to work in this process."""
    if scheduler is not None:
        if jobs > 1:
            raise MxrefError("give --jobs or --scheduler, not both")
        with _dask_executor(scheduler) as executor:
            yield executor
    elif jobs > 1:
        pool = ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"), _follow_parent)
        try:
            yield pool
        finally:
            pool.shutdown(cancel_futures=True)
    else:
        yield None


@contextmanager
def _dask_executor(address: str) -> Iterator[Executor]:
    distributed = need("distributed", "cluster")
    try:
        client = distributed.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise MxrefError(f"cannot reach the Dask scheduler {address}: {error}") from None
    try:
        with client:
            yield client.get_executor(pure=False)
    except (distributed.KilledWorker, CancelledError) as error:
        raise MxrefError(f"the cluster at {address} could not finish the work: {error}") from None


def _follow_parent() -> None:
    """Leave Ctrl-C to the parent, and end with it even if it is killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
