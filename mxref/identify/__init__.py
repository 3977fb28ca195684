"""Work out the config that a black box follows."""

from mxref.identify.call import identify
from mxref.identify.recording import Recording
from mxref.identify.report import Identification

__all__ = ["Identification", "Recording", "identify"]
