"""Test benches for hardware. `Scoreboard` is public; `mxref testbench` uses the rest."""

from mxref.rtl.scoreboard import Scoreboard

__all__ = ["Scoreboard"]
