"""The timing of two ways to do one job."""

import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Side(NamedTuple):
    """A job, and how many units of work it does."""

    run: Callable[[], object]
    work: int


def gaussian(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape, np.float32)


def check(agree):
    if not agree:
        raise SystemExit("The results differ, so their speeds mean nothing.")


def seconds(job):
    start = time.process_time()
    job()
    return time.process_time() - start


def all_rates(*sides, budget=2.0):
    """Return for each side the work per second of CPU of several runs, which take turns."""
    times = [[seconds(side.run)] for side in sides]
    for _ in range(30):
        for side, taken in zip(sides, times, strict=True):
            if sum(taken) < budget:
                taken.append(seconds(side.run))
    return [side.work / np.array(taken) for side, taken in zip(sides, times, strict=True)]


def best_rates(*sides, budget=2.0):
    return [rates.max() for rates in all_rates(*sides, budget=budget)]


def rate_text(rate, unit):
    return f"{float(f'{rate / 1e6:.3g}'):g} M {unit}/s"
