"""The input cases of a suite."""

from mxref.suites.cases.plan import Cases, Recipe

__all__ = ["Cases", "Recipe"]
