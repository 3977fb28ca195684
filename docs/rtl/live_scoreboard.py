"""A cocotb test of mx_dot.sv with stimulus of its own, judged live by mxref's scoreboard.

Run this file with Python. Any argument, such as BUG=1, sets a parameter of the design.
"""

import random
import sys
from pathlib import Path

import cocotb
from cocotb.clock import Clock
from cocotb.triggers import ClockCycles, RisingEdge

import mxref
from mxref.rtl import Scoreboard


async def watch(dut, board):
    """Tell the scoreboard of each transfer, in or out."""
    while True:
        await RisingEdge(dut.clk)
        if dut.in_valid.value == 1 and dut.in_ready.value == 1:
            board.expect(sa=dut.sa.value, a=dut.a.value, sb=dut.sb.value, b=dut.b.value)
        if dut.out_valid.value == 1 and dut.out_ready.value == 1:
            board.check(y=dut.y.value)


@cocotb.test()
async def random_blocks(dut):
    board = Scoreboard("block-dot", mxref.Config(accumulator="exact"))
    dut.rst_n.value, dut.in_valid.value, dut.out_ready.value = 0, 0, 1
    cocotb.start_soon(Clock(dut.clk, 10, "ns").start())
    await ClockCycles(dut.clk, 2)
    dut.rst_n.value = 1
    cocotb.start_soon(watch(dut, board))

    dut.in_valid.value = 1
    for _ in range(300):
        dut.sa.value, dut.sb.value = random.randrange(90, 160), random.randrange(90, 160)
        dut.a.value, dut.b.value = random.getrandbits(256), random.getrandbits(256)
        dut.out_ready.value = random.getrandbits(1)
        await RisingEdge(dut.clk)
    dut.in_valid.value, dut.out_ready.value = 0, 1
    await ClockCycles(dut.clk, 10)
    board.finish()
    assert board.checked > 100, "the design stopped taking cases"


if __name__ == "__main__":
    from cocotb_tools.runner import get_results, get_runner

    runner = get_runner("icarus")
    runner.build(
        sources=[Path(__file__).with_name("mx_dot.sv")],
        hdl_toplevel="mx_dot",
        parameters=dict(argument.split("=") for argument in sys.argv[1:]),
        timescale=("1ns", "1ps"),
        always=True,
    )
    tests, failures = get_results(runner.test(Path(__file__).stem, "mx_dot", seed=1))
    sys.exit(0 if tests and not failures else 1)
