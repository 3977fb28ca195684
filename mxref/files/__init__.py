"""Tensor files in and out, and the packing of codes into bytes. See docs/files.md."""

from mxref.files.contents import ReadingWarning
from mxref.files.loading import load, names
from mxref.files.packing import pack, swizzle, unpack, unswizzle
from mxref.files.saving import save

__all__ = ["ReadingWarning", "load", "names", "pack", "save", "swizzle", "unpack", "unswizzle"]
