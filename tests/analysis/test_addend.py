from fractions import Fraction

from mxref import Config
from mxref.analysis import dot_error, matmul_error


def test_the_error_is_judged_against_the_addend_as_rounded():
    config = Config(addend="e4m3")
    reports = (
        dot_error([1], [1], config, c="0.3"),
        matmul_error([[1]], [[1]], config, c="0.3")[0, 0],
    )
    assert [(report.exact, report.error) for report in reports] == [(Fraction(21, 16), 0)] * 2
