"""Measure mxref against its peers, or with --scale against itself at ten times the size."""

import argparse
import os
import platform
import sys
from importlib.metadata import version
from pathlib import Path


def use_one_core():
    """Keep every library to one thread. This must come before they are imported."""
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ[name] = "1"
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})


def machine():
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    processor = names[0] if names else platform.processor()
    return f"{processor}, one core, Python {platform.python_version()}, NumPy {version('numpy')}"


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.benchmark", description=__doc__)
    parser.add_argument("words", nargs="*", help="run only the rows that have one of these words")
    parser.add_argument("--scale", action="store_true", help="measure growth and peak memory")
    parser.add_argument("--engines", action="store_true", help="compare more jobs on both engines")
    arguments = parser.parse_args()
    use_one_core()
    from tests.benchmark import engines, peers, scale

    table = scale if arguments.scale else engines if arguments.engines else peers
    names = [name for name in table.ROWS if any(w in name for w in arguments.words or [""])]
    if not names:
        parser.error(f"no row has those words; the rows are: {'; '.join(table.ROWS)}")
    print(machine(), end="\n\n")
    print(f"| Work | {' | '.join(table.COLUMNS)} |\n|---{'|---' * len(table.COLUMNS)}|")
    missed = []
    for name in names:
        cells, holds = table.ROWS[name]()
        print(f"| {name} | {' | '.join(cells)} |", flush=True)
        missed += [name] * (not holds)
    if missed:
        sys.exit(f"\nMissed: {'; '.join(missed)}")


if __name__ == "__main__":
    main()
