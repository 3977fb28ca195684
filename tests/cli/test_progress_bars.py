"""A bar must not outlive the command that drew it."""

import io

import pytest

from mxref.cli.output import showing_progress
from mxref.progress import track

HIDE_CURSOR, SHOW_CURSOR = "\x1b[?25l", "\x1b[?25h"


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_an_error_takes_the_bar_down_before_it_is_reported(monkeypatch):
    terminal = Terminal()
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr("sys.stderr", terminal)
    monkeypatch.setattr("mxref.cli.output._QUIET_SECONDS", -1)
    with pytest.raises(KeyboardInterrupt), showing_progress():  # noqa: PT012
        loop = iter(track(range(9), "Working"))
        assert [next(loop), next(loop)] == [0, 1]
        assert SHOW_CURSOR not in terminal.getvalue()
        raise KeyboardInterrupt
    assert SHOW_CURSOR in terminal.getvalue().partition(HIDE_CURSOR)[2]
