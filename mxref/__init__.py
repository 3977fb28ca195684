"""A bit-exact reference model of OCP MX block floating point.

The names below, `mxref.mxsim` and `mxref.p3109` are public. Other modules are not.
"""

from mxref.api import block_dot, dequantize, dot, explain, matmul, quantize, round_array
from mxref.blocks.quantized import Block, Quantized
from mxref.config.adder import AlignedAdder
from mxref.config.config import Config
from mxref.errors import MxrefError
from mxref.scalar.arithmetic import (
    add,
    div,
    exp,
    exp2,
    fma,
    log,
    log2,
    mul,
    reciprocal,
    rsqrt,
    sqrt,
    sub,
    tanh,
)
from mxref.scalar.array import ValueArray
from mxref.scalar.floats import FloatFormat
from mxref.scalar.formats import FixedFormat, Format
from mxref.scalar.modes import Flags
from mxref.scalar.names import get_format
from mxref.scalar.value import Value
from mxref.sums.devices import device
from mxref.sums.widths import exact_width

__version__ = "0.1.0"

__all__ = [
    "AlignedAdder",
    "Block",
    "Config",
    "FixedFormat",
    "Flags",
    "FloatFormat",
    "Format",
    "MxrefError",
    "Quantized",
    "Value",
    "ValueArray",
    "add",
    "block_dot",
    "dequantize",
    "device",
    "div",
    "dot",
    "exact_width",
    "exp",
    "exp2",
    "explain",
    "fma",
    "get_format",
    "log",
    "log2",
    "matmul",
    "mul",
    "quantize",
    "reciprocal",
    "round_array",
    "rsqrt",
    "sqrt",
    "sub",
    "tanh",
]
