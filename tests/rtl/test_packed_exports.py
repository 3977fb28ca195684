"""Simulators read the packed exports as the layout says."""

import json
from pathlib import Path

from tests.exports.suites import SHAPES, make_suite, packed, read_cases
from tests.rtl.simulators import shell
from tests.support import need_program


def exported(cli, form):
    """Return the layout of an FP6 export, and the binary digits of each case's elements."""
    cases = read_cases(make_suite(cli, SHAPES["quantize"]))
    layout = json.loads(cli("export", "suite", "--to", form, "--out", "cases", "--json").out)
    return layout, "".join(f"{packed(case['p'], 6, 'low'):030b}\n" for case in cases)


def test_readmemh(cli):
    need_program("iverilog")
    layout, wanted = exported(cli, "readmemh")
    p = layout["fields"][-1]
    Path("top.sv").write_text(f"""
        module top;
          logic [{layout["word_bits"] - 1}:0] cases[0:11];
          initial begin
            $readmemh("cases", cases);
            for (int i = 0; i < 12; i++) $display("%b", cases[i][{p["msb"]}:{p["lsb"]}]);
          end
        endmodule
    """)
    assert shell("iverilog -g2012 top.sv && vvp a.out") == (0, wanted)


def test_hread(cli):
    need_program("ghdl")
    _, wanted = exported(cli, "vhdl")
    Path("top.vhd").write_text("""
        library ieee; use ieee.std_logic_1164.all; use std.textio.all;
        entity top is end;
        architecture run of top is begin
          process
            file cases : text open read_mode is "cases";
            variable row, shown : line;
            variable x : std_logic_vector(79 downto 0);
            variable scale : std_logic_vector(7 downto 0);
            variable p : std_logic_vector(29 downto 0);
          begin
            while not endfile(cases) loop
              readline(cases, row); hread(row, x); hread(row, scale); hread(row, p);
              write(shown, p); writeline(output, shown);
            end loop;
            wait;
          end process;
        end;
    """)
    assert shell("ghdl -a --std=08 top.vhd && ghdl --elab-run --std=08 top") == (0, wanted)
