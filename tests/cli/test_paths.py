"""Outputs that cannot be written, and inputs that cannot be read.

Permissions do not bind root, so the system's refusals are patched in.
"""

import errno
import io
import os
import subprocess
import sys
from pathlib import Path

import pytest

from mxref import Config, MxrefError
from mxref.files import load, save

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs POSIX links and names")

WRITERS = [
    "gen round --random --count 2 --out",
    "quantize x.txt --out",
    "matmul x.txt x.txt --out",
    "export suite --to readmemh --out",
    "testbench suite --results",
    "check suite suite/expected.hex --junit",
]


@pytest.fixture(autouse=True)
def inputs(cli):
    assert cli(*WRITERS[0].split(), "suite").status == 0
    Path("x.txt").write_text("1\n")
    Path("c.toml").write_text("block_size = 2\n")
    Path("loop").symlink_to("loop")
    Path("locked").mkdir()


def snapshot():
    return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}


def assert_refused(cli, message, *arguments):
    before, done = snapshot(), cli(*arguments)
    assert (done.status, done.out, message in done.err) == (2, "", True), done.err
    assert snapshot() == before


def failing(number):
    def fail(*arguments, **options):
        raise OSError(number, os.strerror(number))

    return fail


@pytest.mark.parametrize("command", WRITERS)
def test_an_output_that_cannot_be_made(cli, monkeypatch, command):
    monkeypatch.setattr(os, "access", lambda path, mode: Path(path).name != "locked")
    for out, message in {
        "x.txt/deep/out": "x.txt is a file, not a folder",
        "locked/deep/out": "locked is not writable",
        "loop": "cannot write loop",
        "n" * 300: "too long",
        "": "name",
    }.items():
        assert_refused(cli, message, *command.split(), out)


def test_a_suite_that_cannot_be_replaced_is_left_as_it_was(cli, monkeypatch):
    again = [*WRITERS[0].split(), "suite", "--seed", 1, "--force"]
    with monkeypatch.context() as patch:
        patch.setattr(os, "access", lambda path, mode: Path(path).name != "suite")
        assert_refused(cli, "suite is not writable", *again)
    with monkeypatch.context() as patch:
        patch.setattr(os.path, "ismount", lambda path: True)
        assert_refused(cli, "mount point", *again)
    monkeypatch.setattr(Path, "rename", failing(errno.EROFS))
    assert_refused(cli, "cannot write suite: Read-only", *again)


@pytest.mark.parametrize("call", ["replace", "fsync"])
def test_a_late_failure_keeps_the_old_file(cli, monkeypatch, call):
    monkeypatch.setattr(os, call, failing(errno.EACCES))
    assert_refused(cli, "cannot write c.toml", "quantize", "x.txt", "-o", "c.toml", "--force")


@pytest.mark.parametrize("path", ["a\0b", "loop", "folder/", ""])
def test_the_library_raises_its_own_error_for_any_path(path):
    for write in (Config().save, lambda path: save(path, [1])):
        with pytest.raises(MxrefError):
            write(path)


class Unreadable(io.BytesIO):
    read = read1 = failing(errno.EIO)


@pytest.mark.parametrize("opener", [failing(errno.EACCES), lambda *arguments: Unreadable()])
def test_an_input_that_does_not_open_or_fails_later(monkeypatch, opener):
    monkeypatch.setattr(Path, "open", opener)
    for read, path in ((load, "x.txt"), (Config.load, "c.toml")):
        with pytest.raises(MxrefError, match=f"^cannot read {path}: "):
            read(path)


def test_a_long_name_that_the_terminal_cannot_show():
    name = "\N{GRINNING FACE}" * 60
    done = subprocess.run(
        [sys.executable, "-m", "mxref", "quantize", "x.txt", "--out", name],
        env=os.environ | {"PYTHONIOENCODING": "ascii"},
        capture_output=True,
    )
    assert (done.returncode, Path(name).is_file()) == (0, True), done.stderr
