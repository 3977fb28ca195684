"""Time at ten times the size, and peak memory."""

import os
import subprocess
import sys
import tempfile
import tracemalloc
from functools import cache, partial
from pathlib import Path

import mxref
from tests.benchmark.timing import Side, best_rates, check, gaussian

COLUMNS = ("Time", "At ten times the size", "Growth", "Peak memory there", "Limit")

MAX_GROWTH = 13
STREAM_LIMIT = 300e6


def report(small, large, peak, limit=None):
    cells = f"{small:.3g} s", f"{large:.3g} s", f"{large / small:.1f}x", f"{peak / 1e6:.0f} MB"
    holds = large / small <= MAX_GROWTH and (limit is None or peak <= limit)
    return (*cells, f"{limit / 1e6:.0f} MB" if limit else ""), holds


def in_process(job, size, bytes_each=None):
    """Measure a function. Its peak is what it allocates beside its inputs, its result included."""
    small, large = job(size), job(10 * size)
    times = [1 / rate for rate in best_rates(Side(small, 1), Side(large, 1))]
    tracemalloc.start()
    large()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return report(*times, peak, bytes_each and 10 * size * bytes_each)


def quantize(rows):
    return partial(mxref.quantize, gaussian(rows // 2000, 2000))


def dot(size):
    return partial(mxref.dot, gaussian(size), gaussian(size, seed=1))


def matmul(rows):
    return partial(mxref.matmul, gaussian(rows, 256), gaussian(256, 256, seed=1))


def command(words, stdin=os.devnull):
    """Run mxref, and return its seconds of CPU and its peak resident bytes."""
    # A process inherits the peak of its parent, so a small one stands in between.
    script = (
        "import resource, subprocess, sys;"
        "subprocess.run(sys.argv[1:], stdout=subprocess.DEVNULL, check=True);"
        "used = resource.getrusage(resource.RUSAGE_CHILDREN);"
        "print(used.ru_utime + used.ru_stime, used.ru_maxrss)"
    )
    with Path(stdin).open("rb") as stream:
        line = [sys.executable, "-c", script, sys.executable, "-m", "mxref", *map(str, words)]
        done = subprocess.run(line, stdin=stream, stdout=subprocess.PIPE, check=False)
    check(done.returncode == 0)
    taken, peak = map(float, done.stdout.split())
    return taken, peak * (1 if sys.platform == "darwin" else 1024)


@cache
def streams():
    """Measure gen, eval and check on a million cases and on ten million, which take 2.2 GB."""
    found = {"gen": [], "eval": [], "check": []}
    for count in (10**6, 10**7):
        with tempfile.TemporaryDirectory() as folder:
            suite = Path(folder, "suite")
            found["gen"] += [command(["gen", "block-dot", "--count", count, "--out", suite])]
            found["eval"] += [command(["eval", "block-dot"], suite / "inputs.hex")]
            found["check"] += [command(["check", suite, suite / "expected.hex"])]
    return found


def stream(name):
    (small, _), (large, peak) = streams()[name]
    return report(small, large, peak, STREAM_LIMIT)


ROWS = {
    "`quantize`, 4M float32": partial(in_process, quantize, 4_000_000, 4),
    "`dot`, length 1e6": partial(in_process, dot, 10**6),
    "`matmul`, 256^3": partial(in_process, matmul, 256),
    **{
        f"`{name}`, 1e6 block-dot cases": partial(stream, name) for name in ("gen", "eval", "check")
    },
}
