"""The shell commands that run a bench, and that diagnose its results."""

import shlex
from typing import Final

from mxref.rtl import checks
from mxref.rtl.bench import Bench
from mxref.rtl.wiring import PASS_FILE, TOP
from mxref.storage.writing import is_device

_VERILATOR_SCAN_BITS: Final = 8192


def run_commands(bench: Bench) -> dict[str, str]:
    """Return a command for each free simulator that can run the bench."""
    if bench.language == "cocotb":
        return {"cocotb": f"python {_word(bench.path)}"}
    # Status 0 proves nothing, since a design can end any of these simulators with it. And a run
    # that never starts must not leave the results of an older one to be checked.
    stale = PASS_FILE if is_device(bench.results) else f"{PASS_FILE} {_word(bench.results)}"
    return {
        simulator: f"rm -f {stale} && {command} && test -f {PASS_FILE}"
        for simulator, command in _simulations(bench).items()
    }


def _simulations(bench: Bench) -> dict[str, str]:
    file, design = _word(bench.path), " ".join(map(_word, bench.sources))
    if bench.language == "vhdl":
        return {"ghdl": f"ghdl -a --std=08 {design} {file} && ghdl --elab-run --std=08 {TOP}"}
    # The bench goes first, so that a design with no timescale takes the bench's.
    commands = {}
    if not bench.connections.arrays:  # Icarus 11 compiles array ports, and then gives only X.
        commands["icarus"] = (
            f"iverilog -g2012 -s {TOP} -o {TOP}.vvp {file} {design} && vvp -N {TOP}.vvp"
        )
    if max(side.pieces for side in bench.sides) * checks.PIECE_BITS <= _VERILATOR_SCAN_BITS:
        # Verilator has no X. With these flags, what would be X is random instead of zero.
        commands["verilator"] = (
            f"verilator --binary -Wno-fatal --x-assign unique --top-module {TOP} {file} {design}"
            f" && obj_dir/V{TOP} +verilator+rand+reset+2"
        )
    return commands


def check_command(bench: Bench) -> str:
    flags = " --strict" * bench.strict + "".join(f" --ignore {name}" for name in bench.unchecked)
    return f"mxref check {_word(bench.suite.folder)} {_word(bench.results)}{flags}"


def _word(path: object) -> str:
    """Return a path that neither the shell nor a simulator can take for anything else."""
    text = str(path)
    return shlex.quote(f"./{text}" if text.startswith(("-", "+", "@")) else text)
