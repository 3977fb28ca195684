"""Exact errors and rigorous error bounds of dot and matrix products."""

from mxref.analysis.measure import ErrorReport, dot_bound, dot_error, matmul_bound, matmul_error

__all__ = ["ErrorReport", "dot_bound", "dot_error", "matmul_bound", "matmul_error"]
