import os
import subprocess
import sys

import pytest


@pytest.mark.skipif(os.name != "posix", reason="needs a POSIX shell")
@pytest.mark.parametrize(("to", "status"), [("e4m3", 0), ("nothing", 2)])
def test_closed_output_streams_leave_the_status_alone(to, status):
    line = f'"$0" -m mxref round 1 --to {to} >&- 2>&-'
    assert subprocess.run(["sh", "-c", line, sys.executable]).returncode == status
