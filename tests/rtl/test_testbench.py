"""What mxref testbench accepts and refuses, and the constants that it works out."""

import json
import math
import os
from pathlib import Path

import pytest

import mxref
from mxref.rtl.checks import nan_codes
from tests.exports.suites import SHAPES, make_suite

FORMATS = [
    *map(mxref.get_format, ["e4m3", "e5m2", "e2m1", "int8", "e3m4"]),
    *map(mxref.get_format, ["e8m0", "e3m0", "ue4m3", "e4m3fnuz"]),
    *map(mxref.get_format, ["binary8p4se", "binary8p4ue", "binary6p3uf", "binary5p1sf"]),
    mxref.FloatFormat(precision=3, emin=-2, emax=3, infinity=False),
    mxref.FloatFormat(precision=1, emin=-2, emax=3),
    mxref.FloatFormat(precision=1, emin=-2, emax=3, infinity=False),
    mxref.FloatFormat(precision=3, emin=-2, emax=4, nan="all_ones", padding=2),
]


@pytest.mark.parametrize("fmt", FORMATS, ids=str)
def test_nan_codes_are_those_that_decode_to_nan(fmt):
    rule = nan_codes(fmt)
    for code in range(1 << fmt.bits):
        try:
            is_nan = math.isnan(float(fmt.decode(code)))
        except mxref.MxrefError:
            is_nan = False
        assert is_nan == bool(rule and rule.low <= code & rule.mask <= rule.high), code


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--module", "x; $finish"], "not a SystemVerilog identifier"),
        (["--module", ""], "not a SystemVerilog identifier"),
        (["--module", "mxref_bench"], "the bench itself"),
        (["--port", "a=input"], "keyword of SystemVerilog"),
        (["--port", "a=b"], "b is connected 2 times"),
        (["--port", "z=q"], "unknown block-dot port 'z'"),
        (["--port", "a"], "NAME=VALUE"),
        (["--port", "a=q,a=r"], "given twice"),
        (["--port", "y=none"], "would check nothing"),
        (["--language", "vhdl", "--port", "a=Signal"], "keyword of VHDL"),
        (["--language", "vhdl", "--port", "a=B"], "b is connected 2 times"),
        (["--language", "vhdl", "--clock", "clk_"], "not a VHDL identifier"),
        (["--language", "cocotb", "--module", 'a"""'], "identifier"),
        (["--language", "cocotb", "--out", "my-bench.py"], "named like bench.py"),
        (["--language", "vhdl", "--out", "tb.sv"], "does not suit"),
        (["--array", "q"], "unknown array port"),
        (["--tie", "mode=5"], "NAME:WIDTH=VALUE"),
        (["--tie", "mode:0=0"], "out of range"),
        (["--parameter", "N=1)"], "must be an integer"),
        (["--parameter", "end=1"], "keyword"),
        (["--latency", "-1"], "the latency must be from 0"),
        (["--latency", "2", "--clock", "none"], "needs a clock"),
        (["--latency", "2", "--handshake"], "not fixed"),
        (["--out-valid", "v"], "needs in_valid"),
        (["--reset-level", "low"], "needs a reset"),
        (["--handshake", "--stall", "100"], "from 0 to 90"),
        (["--results", "suite/expected.hex"], "part of the suite"),
        (["--results", "bench.sv"], "would overwrite"),
        (["--results", "résultats.hex"], "printable ASCII"),
        (["--results", 'a"); $finish; // x'], "double quotes"),
        (["--out", "dut.sv", "--force"], "would overwrite"),
        (["absent.sv"], "does not exist"),
    ],
)
def test_refusals(cli, arguments, message):
    make_suite(cli, SHAPES["block-dot"], 1)
    done = cli("testbench", "suite", *arguments)
    assert (done.status, message in done.err) == (2, True), done.err
    assert [file.name for file in Path().iterdir()] == ["suite"]


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_command_never_removes_a_pipe_or_device_that_takes_the_results(cli):
    make_suite(cli, SHAPES["round"], 1)
    os.mkfifo("pipe")
    commands = json.loads(cli("testbench", "suite", "--results", "pipe", "--json").out)["run"]
    assert "pipe" not in commands["icarus"]


def test_defaults_follow_the_design(cli):
    make_suite(cli, SHAPES["quantize"], 1)
    Path("convert.vhd").touch()
    report = json.loads(cli("testbench", "suite", "convert.vhd", "--handshake", "--json").out)
    assert (report["bench"], report["module"], report["latency"]) == ("bench.vhd", "convert", None)
    assert (report["controls"]["clock"], report["controls"]["reset"]) == ("clk", "rst")
    assert report["ports"]["p"] == {"name": "p", "width": 30}
    assert "--force" in cli("testbench", "suite", "convert.vhd").err


@pytest.mark.parametrize(
    ("names", "level"),
    [("rst_n rst_ni aresetn nRST i_rstn reset_b", "low"), ("rst rst_i reset_in clear", "high")],
)
def test_the_level_of_a_reset_follows_its_name(cli, names, level):
    make_suite(cli, SHAPES["round"], 1)
    for name in names.split():
        assert f"active {level}" in cli("testbench", "suite", "--reset", name, "--force").out
