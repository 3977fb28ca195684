"""mxref testbench."""

from pathlib import Path
from typing import Any

import click
import cloup

from mxref.cli.export import packing_options
from mxref.cli.options import command, force_option, json_option
from mxref.cli.output import print_json, print_table
from mxref.rtl.bench import LANGUAGES, Bench, place_bench
from mxref.rtl.commands import check_command, run_commands
from mxref.rtl.wiring import CONTROLS, HANDSHAKE, Wiring, read_pairs, read_parameters, read_ties
from mxref.suites.exports.packing import Packing
from mxref.suites.suite import open_suite


def _many(flag: str, metavar: str, text: str) -> Any:
    return cloup.option(flag, multiple=True, metavar=metavar, help=text)


@command("testbench")
@cloup.argument("folder", metavar="DIR")
@cloup.argument("designs", nargs=-1, metavar="[DESIGN_FILE]...")
@cloup.option(
    "--language",
    type=click.Choice(list(LANGUAGES), case_sensitive=False),
    help="The bench's language. [that of --out or of the design, or else sv]",
)
@cloup.option("--out", "-o", metavar="FILE", help="The bench to write. [bench.sv, .vhd or .py]")
@cloup.option(
    "--results", default="results.hex", metavar="FILE", help="What the bench writes. [results.hex]"
)
@cloup.option("--strict", is_flag=True, help="Compare every bit, even of NaNs.")
@force_option
@json_option
@cloup.option_group(
    "Design",
    cloup.option(
        "--module", metavar="NAME", help="The module or entity. [as the last design file]"
    ),
    _many("--port", "OURS=THEIRS", "The design's name for a port, or none if it has no such port."),
    _many("--array", "OURS|all", "A port that is an array with an entry for each lane."),
    _many("--tie", "NAME[:WIDTH]=VALUE", "Hold another input of the design at a constant."),
    _many("--parameter", "NAME=VALUE", "A parameter or generic: an integer, true or false."),
)
@packing_options
@cloup.option_group(
    "Timing (by default, the design is combinational)",
    cloup.option("--latency", type=int, metavar="N", help="Clock edges from a case to its result."),
    cloup.option("--handshake", is_flag=True, help="Use valid and ready, on input and on output."),
    *(
        cloup.option(f"--{role.replace('_', '-')}", metavar="NAME", help=f"Its {role}, or none.")
        for role in HANDSHAKE
    ),
    cloup.option("--clock", metavar="NAME", help="Its clock. [clk]"),
    cloup.option(
        "--falling-edge", is_flag=True, help="The clock's active edge is the falling one."
    ),
    cloup.option(
        "--reset", metavar="NAME", help="Its reset. [rst if there is an out_valid, or else none]"
    ),
    cloup.option(
        "--reset-level",
        type=click.Choice(["high", "low"]),
        help="The level that resets. [low for a name like rst_n, or else high]",
    ),
    cloup.option(
        "--stall", default=50, metavar="PERCENT", help="Stalled cycles in a spell of stalls. [50]"
    ),
    cloup.option(
        "--timeout", default=1000, metavar="N", help="Cycles to wait for a result. [1000]"
    ),
)
def testbench_command(
    folder: str,
    designs: tuple[str, ...],
    language: str | None,
    out: str | None,
    results: str,
    strict: bool,
    force: bool,
    as_json: bool,
    **flags: Any,
) -> None:
    """Write a self-checking SystemVerilog, VHDL or cocotb bench, and print how to run it.

    The bench reads the suite in DIR and applies a new case every cycle. It writes results for
    mxref check, and exits non-zero on any mismatch, X, or missing, short or altered vector file.

    \b
    Example:
      mxref testbench suite mx_dot.sv --latency 3 --port y=result --reset rst_n
    """
    language, path = place_bench(language, out, designs)
    bench = Bench(
        suite=open_suite(folder),
        wiring=_wiring(flags, Path(designs[-1]).stem if designs else "dut"),
        language=language,
        path=path,
        designs=designs,
        results=results,
        strict=strict,
    )
    bench.write(force)
    if as_json:
        print_json(_report(bench))
    else:
        _print_report(bench)


def _wiring(flags: dict[str, Any], usual_module: str) -> Wiring:
    controls = {role: flags.pop(role) for role in CONTROLS}
    module = flags.pop("module")
    return Wiring(
        module=usual_module if module is None else module,
        controls={role: name for role, name in controls.items() if name is not None},
        ports=read_pairs("--port", flags.pop("port")),
        arrays=tuple(name for names in flags.pop("array") for name in names.split(",")),
        ties=read_ties(flags.pop("tie")),
        parameters=read_parameters(flags.pop("parameter")),
        packing=Packing(flags.pop("lane_order"), flags.pop("packing")),
        **flags,
    )


def _report(bench: Bench) -> dict[str, Any]:
    return {
        "bench": str(bench.path),
        "language": bench.language,
        "module": bench.wiring.module,
        "count": bench.suite.count,
        "ports": {s.port.name: {"name": s.theirs, "width": s.width} for s in bench.signals},
        "controls": bench.connections.controls,
        "latency": bench.connections.latency,
        "results": bench.results,
        "run": run_commands(bench),
        "check": check_command(bench),
    }


def _print_report(bench: Bench) -> None:
    suite, wiring, connections = bench.suite, bench.wiring, bench.connections
    timing = "valid/ready" if connections.latency is None else f"latency {connections.latency}"
    click.echo(
        f"Wrote {bench.path}: {suite.count:,} {suite.operation.name} cases for {wiring.module}, "
        + (timing if connections.controls else "combinational")
    )
    notes = {
        "clock": f"clock, {'falling' if wiring.falling_edge else 'rising'} edge",
        "reset": f"reset, active {'low' if connections.reset_is_low else 'high'}",
    }
    rows = [
        (
            "output" if role in ("in_ready", "out_valid") else "input",
            "1",
            name,
            notes.get(role, "handshake"),
        )
        for role, name in connections.controls.items()
    ]
    for direction, side in zip(("input", "output"), bench.sides, strict=True):
        for port, theirs, is_array, width, lane_bits, *_ in side.signals:
            about = f"{port.name}: {port.count} x {port.format if port.is_numeric else port.role}"
            about += f", lane 0 {wiring.packing.lane_order}" * (port.count > 1)
            bits = f"{port.count} x {lane_bits}" if is_array else str(width)
            rows.append((direction, bits, theirs or "(none)", about))
    print_table([("", *row) for row in rows], ("", "direction", "bits", "port", "carries"))
    for simulator, text in run_commands(bench).items():
        click.echo(f"Run it with {simulator}:\n  {text}")
    click.echo(f"Diagnose a failure with:\n  {check_command(bench)}")
