"""Outside data, peers and simulators: skipped with a reason if absent, but required in CI."""

import gzip
import importlib
import os
import shutil
from pathlib import Path

import pytest


def missing(reason):
    if os.environ.get("MXREF_REQUIRE_ALL"):
        pytest.fail(reason)
    pytest.skip(reason)


def external_data(name):
    root = os.environ.get("MXREF_EXTERNAL_DATA")
    if not root or not (Path(root) / name).exists():
        missing(f"needs {name} in the folder that MXREF_EXTERNAL_DATA names")
    return Path(root).resolve() / name


def data_lines(path):
    with gzip.open(path, "rt") as stream:
        return stream.read().splitlines()


def need_package(name):
    try:
        return importlib.import_module(name)
    except ImportError:
        return missing(f"needs the package {name}")


def need_program(name):
    return shutil.which(name) or missing(f"needs the program {name}")
