"""Suites appear whole or not at all, and a damaged one is refused."""

import contextlib
import io
import json
import os
import signal
import subprocess
import sys
import time

import pytest
from hypothesis import given
from hypothesis import strategies as st

from mxref import Config, MxrefError
from mxref.suites.lines import layout_of
from mxref.suites.operations import make_operation
from mxref.suites.suite import manifest_operation, open_suite

MXREF = [sys.executable, "-m", "mxref"]
SMALL = ["gen", "round", "--random", "--count", "20", "--out"]
posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and limits")


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


def test_nothing_is_replaced_without_force_and_never_a_users_file(cli, tmp_path):
    assert cli(*SMALL, "s").status == 0
    first = contents(tmp_path / "s")
    assert "--force" in cli(*SMALL, "s", "--seed", 1).err
    (tmp_path / "s/notes.txt").write_text("mine")
    assert "notes.txt" in cli(*SMALL, "s", "--seed", 1, "--force").err
    assert contents(tmp_path / "s") == first | {"notes.txt": b"mine"}
    (tmp_path / "s/notes.txt").unlink()
    assert cli(*SMALL, "s", "--seed", 1, "--force").status == 0
    assert contents(tmp_path / "s")["inputs.hex"] != first["inputs.hex"]
    assert [entry.name for entry in tmp_path.iterdir()] == ["s"]


@posix
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGKILL"])
def test_an_interrupted_run_leaves_no_suite(tmp_path, name):
    command = [*MXREF, "gen", "quantize", "--random", "--count", "1000000000", "--out", "s"]
    with subprocess.Popen(
        command,
        cwd=tmp_path,
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        while process.poll() is None and not list(tmp_path.glob(".s.*/labels.txt")):
            time.sleep(0.01)
        process.send_signal(getattr(signal, name))
        assert b"Traceback" not in process.stderr.read()
    assert process.returncode not in (0, 1, 2)
    assert not list(tmp_path.rglob("manifest.json"))
    assert len(list(tmp_path.iterdir())) == (name == "SIGKILL")


@posix
def test_a_full_disk_keeps_the_old_suite(cli, tmp_path):
    cli(*SMALL, "s")
    before = contents(tmp_path / "s")
    line = 'ulimit -f 8; exec "$@" gen round --random --count 90000 --out s --force'
    done = subprocess.run(["sh", "-c", line, "sh", *MXREF], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (2, "Error: cannot write s: File too large\n")
    assert contents(tmp_path / "s") == before


@posix
@pytest.mark.parametrize("command", ["eval round", "info fp16 --codes"])
def test_a_closed_pipe_ends_quietly(tmp_path, command):
    (tmp_path / "in").write_text("3f800000\n" * 100_000)
    line = f'("$@" {command} < in; echo $? > status) | head -1'
    done = subprocess.run(["sh", "-c", line, "sh", *MXREF], cwd=tmp_path, capture_output=True)
    assert (done.stdout.count(b"\n"), done.stderr) == (1, b"")
    assert (tmp_path / "status").read_text() == "141\n"


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda m: m.update(version=2), "format version 2, and this mxref reads up to version 1"),
        (lambda m: m.pop("version"), "no valid format version"),
        (lambda m: m["sha256"].update({"../secret": "0"}), "in its own folder"),
        (lambda m: m["sha256"].pop("expected.hex"), "it must list just"),
        (lambda m: m["sha256"].update({"inputs.hex": "0"}), "SHA-256"),
        (lambda m: m.update(count=19), "does not hold the 19 cases"),
        (lambda m: m["options"].update(to="fp16"), "ports are not those"),
    ],
)
def test_an_altered_manifest_is_refused(cli, tmp_path, change, message):
    manifest = json.loads(cli(*SMALL, "s", "--json").out)
    change(manifest)
    (tmp_path / "s/manifest.json").write_text(json.dumps(manifest))
    with pytest.raises(MxrefError, match=message):
        open_suite("s")


junk = st.recursive(
    st.none() | st.booleans() | st.integers() | st.sampled_from(["e4m3", "b200", "1,32,1", ""]),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner, max_size=2)
    ),
    max_leaves=4,
)
OPTIONS = [
    "input",
    "to",
    "format",
    "rounding",
    "saturate",
    "blocks",
    "shape",
    "device",
    "instruction",
    "length",
]


@given(
    junk | st.sampled_from(["round", "fma", "quantize", "dot", "matmul", "mma"]),
    junk | st.dictionaries(st.sampled_from(OPTIONS), junk, max_size=2),
)
def test_a_garbled_manifest_gives_only_mxrefs_own_error(name, options):
    with pytest.raises(MxrefError):
        manifest_operation({"version": 1, "config": {}, "operation": name, "options": options})


@given(st.text("0123456789abcF xX_\r\n#", max_size=20).map(str.encode) | st.binary(max_size=12))
def test_garbled_lines_are_refused_or_read_as_hex(data):
    layout = layout_of(make_operation("dequantize", Config(element="e2m3", block_size=1)).inputs)
    with contextlib.suppress(MxrefError):
        cases = [case for batch in layout.read(io.BytesIO(data), "") for case in batch.tolist()]
        assert all(scale < 256 and element < 64 for scale, element in cases)
        if cases and set(data) <= set(b"0123456789abcF \r\n"):
            assert [code for case in cases for code in case] == [int(w, 16) for w in data.split()]
