"""Runs a bench by the very command that mxref testbench prints."""

import json
import os
import subprocess
import sys
from pathlib import Path

from tests.exports.suites import lane_bits, read_manifest, split_line
from tests.support import need_package, need_program

LANGUAGES = {"icarus": "sv", "verilator": "sv", "ghdl": "vhdl", "cocotb": "cocotb"}
SUFFIXES = {"icarus": ".sv", "verilator": ".sv", "ghdl": ".vhd", "cocotb": ".sv"}


def shell(command):
    """Return the exit status of a command, and all that it prints."""
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = os.environ | {"PATH": path, "MAKEFLAGS": "OPT_FAST=-O0 OPT_GLOBAL=-O0"}
    environment["COCOTB_REWRITE_ASSERTION_FILES"] = ""
    del environment["PYTEST_CURRENT_TEST"]  # cocotb's runner acts differently if it sees this.
    done = subprocess.run(
        ["bash", "-c", f"ulimit -c 0; {command}"],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        env=environment,
        timeout=600,
    )
    return done.returncode, done.stdout


def bench_command(cli, simulator, *arguments):
    if simulator == "cocotb":
        need_package("cocotb")
    need_program({"icarus": "iverilog", "cocotb": "iverilog"}.get(simulator, simulator))
    language = LANGUAGES[simulator]
    done = cli("testbench", *arguments, "--language", language, "--force", "--json")
    assert done.status == 0, done.err
    return json.loads(done.out)["run"][simulator]


def run_only(command):
    """Return the part of a command that runs what the rest has compiled."""
    return command.split("&&")[2]


def simulate(cli, simulator, *arguments):
    return shell(bench_command(cli, simulator, *arguments))


def write_table_design(folder, simulator, answers=None, order="low", packing="dense"):
    """Write a design that looks its inputs up in a table, and gives X for any it does not know.

    `answers` are its result lines, by default the right ones. A field of x digits is X.
    """
    ports = read_manifest(folder)["ports"]
    questions = (folder / "inputs.hex").read_text().splitlines()
    answers = answers or (folder / "expected.hex").read_text().splitlines()

    def binary(line, side):
        words, digits = split_line(line, ports[side]), ""
        for port in ports[side]:
            size, lanes = lane_bits(port, packing), words[port["name"]]
            for word in lanes[::-1] if order == "low" else lanes:
                digits += "X" * size if "x" in word else format(int(word, 16), f"0{size}b")
        return digits

    pairs = zip(questions, answers, strict=True)
    table = {binary(q, "inputs"): binary(a, "outputs") for q, a in pairs}
    inputs, outputs = (
        {port["name"]: port["count"] * lane_bits(port, packing) for port in ports[side]}
        for side in ("inputs", "outputs")
    )
    file = Path("dut" + SUFFIXES[simulator])
    file.write_text((_vhdl if simulator == "ghdl" else _verilog)(inputs, outputs, table))
    return file


def _verilog(inputs, outputs, table):
    ports = [f"input wire [{width - 1}:0] {name}" for name, width in inputs.items()]
    ports += [f"output logic [{width - 1}:0] {name}" for name, width in outputs.items()]
    result = "{" + ", ".join(outputs) + "}"
    rows = "".join(f"{len(q)}'b{q}: {result} = {len(a)}'b{a};\n" for q, a in table.items())
    return (
        f"module dut({', '.join(ports)});\nalways_comb case ({{{', '.join(inputs)}}})\n"
        f"{rows}default: {result} = 'x;\nendcase\nendmodule\n"
    )


def _vhdl(inputs, outputs, table):
    ports = [
        f"{name} : {mode} std_logic_vector({width - 1} downto 0)"
        for mode, side in (("in", inputs), ("out", outputs))
        for name, width in side.items()
    ]
    rows = "".join(f'"{a}" when question = "{q}" else\n' for q, a in table.items())
    slices, top = "", sum(outputs.values())
    for name, width in outputs.items():
        slices += f"{name} <= answer({top - 1} downto {top - width});\n"
        top -= width
    return (
        "library ieee; use ieee.std_logic_1164.all;\n"
        f"entity dut is port ({'; '.join(ports)}); end;\n"
        "architecture table of dut is\n"
        f"signal question : std_logic_vector({sum(inputs.values()) - 1} downto 0);\n"
        f"signal answer : std_logic_vector({sum(outputs.values()) - 1} downto 0);\n"
        f"begin\nquestion <= {' & '.join(inputs)};\n"
        f"answer <= {rows}(others => 'X');\n{slices}end;\n"
    )
