"""Bounds whose values can be worked out by hand, and the cases that have none."""

from fractions import Fraction
from itertools import accumulate, pairwise

import numpy as np
import pytest

import mxref
from mxref import Config, FloatFormat, MxrefError
from mxref.analysis import dot_bound, dot_error

U = Fraction(1, 2**24)


def unscaled(values, config):
    return mxref.quantize(values, config, scales=1)


def fraction(x):
    return Fraction(*map(int, x.as_integer_ratio()))


def test_ties_that_all_go_down_attain_the_bound_where_the_printed_one_is_zero():
    config = Config(element="e5m2")
    x = unscaled([1] + [2**-12] * 31, config)
    report = dot_error(x, x, config)
    assert report.error == -31 * U
    assert 31 * U <= report.bound < 31 * U * (1 + 64 * U)


@pytest.mark.parametrize("element", ["e4m3", "e5m2"])
@pytest.mark.parametrize("low", [-1, 0])
def test_the_papers_case_is_within_the_first_order_bound(element, low):
    config = Config(element=element)
    a, b = (mxref.quantize(x, config) for x in np.random.default_rng(0).uniform(low, 1, (2, 3200)))
    products = np.asarray(mxref.dequantize(a)) * np.asarray(mxref.dequantize(b))
    blocks = [list(map(Fraction, row)) for row in products.reshape(100, 32)]
    first_order = U * sum(31 * sum(map(abs, row)) + 99 * abs(sum(row)) for row in blocks)
    across = U * sum(map(abs, list(accumulate(map(sum, blocks)))[1:]))
    within = U * sum(abs(s) for row in blocks for s in list(accumulate(row))[1:])
    assert across <= fraction(dot_bound(a, b, config)) <= (across + within) * (1 + 200 * U)
    assert across + within < first_order


def test_higher_order_terms_are_kept():
    """Each step doubles the sum, so the error is 2**31 - 32, far above any multiple of n u."""
    config = Config(
        accumulator="unbounded(precision=1)", accumulator_rounding="away_from_zero", output="exact"
    )
    ones = unscaled([1] * 32, config)
    report = dot_error(ones, ones, config)
    assert report.error == 2**31 - 32 <= report.bound


@pytest.mark.parametrize("accumulator", ["exact", "fp64", "fixed43.18"])
@pytest.mark.parametrize("order", ["sequential", "pairwise", "sorted", "compensated"])
def test_a_wide_enough_accumulator_has_a_bound_of_zero(accumulator, order):
    config = Config(accumulator=accumulator, order=order, output="exact")
    x = unscaled([448, 2**-9] * 16, config)
    assert dot_bound(x, x, config) == 0


@pytest.mark.parametrize(("mode", "steps"), [("ties_even", Fraction(3, 2)), ("stochastic", 3)])
def test_fixed_point_loses_up_to_a_step_of_each_product_and_nothing_in_the_sums(mode, steps):
    config = Config(accumulator="fixed16.2", accumulator_rounding=mode, output="exact")
    x = unscaled([0.125, 0.375, 1.125], config)
    assert dot_bound(x, x, config) == steps * Fraction(1, 4)


def test_underflow_in_the_output_attains_the_bound():
    report = dot_error([2**-75], [2**-75])
    assert -report.error == report.bound == Fraction(1, 2**150)


def test_a_format_without_subnormals_has_steps_finer_than_its_least_value():
    fmt = FloatFormat(precision=12, emin=0, emax=9, subnormals=False)
    config = Config(block_size=1, accumulator=fmt, output="fixed16.0", output_rounding="up")
    report = dot_error(unscaled([1.125], config), unscaled([1], config), config)
    assert report.error == Fraction(7, 8) <= report.bound


TWO_BITS = "unbounded(precision=2)"
# Each case needs a part of the bound that random ones seldom lean on: settings, a, c, error.
CORNERS = {
    "a flush loses more than half of the least normal": (
        {"accumulator": "fp16", "flush_to_zero": True}, [3 * 2**-16], None, -3 * 2**-16,
    ),
    "a block that should be zero is rounded again": (
        {"accumulator": "fixed8.2", "accumulator_rounding": "up", "output": "fixed8.-2",
         "output_rounding": "up"}, [0.125, -0.125], None, 4,
    ),
    "a tree rounds each group of lanes": (
        {"accumulator": TWO_BITS, "order": "pairwise", "lanes": 2, "fused": True},
        [64, 12, -64, -8], None, -4,
    ),
    "Kahan's last excess is never added": (
        {"accumulator": "bf16", "order": "compensated", "across_blocks": "accumulator"},
        [3], 1024, -3,
    ),
    "an aligned adder cuts its addend too": (
        {"accumulator": "aligned(group=1,fraction_bits=1)"}, [5.5], 1.75, -3.25,
    ),
    "a split adder aligns by fp16's exponents": (
        {"accumulator": "aligned(group=2,fraction_bits=4,entry=split)"}, [2**-20], None, -(2**-20),
    ),
}  # fmt: skip


@pytest.mark.parametrize(("settings", "a", "c", "error"), CORNERS.values(), ids=CORNERS)
def test_corners(settings, a, c, error):
    config = Config(**{"element": "bf16", "block_size": len(a), "output": "exact"} | settings)
    report = dot_error(unscaled(a, config), unscaled([1] * len(a), config), config, c=c)
    assert report.error == Fraction(error)
    assert abs(report.error) <= report.bound


def test_a_scale_that_is_no_power_of_two_lengthens_a_sum():
    config = Config(scale="ue4m3", accumulator="e8m3", output="e8m3")
    x = mxref.quantize([1.125**2], config, scales=1.125)
    report = dot_error(x, unscaled([1], config), config)
    assert -report.error == Fraction(1, 64) <= report.bound


def test_an_unsigned_accumulator_may_be_given_a_negative_sum_in_sorted_order():
    config = Config(accumulator="ufixed8.0", order="sorted", fused=True)
    with pytest.raises(MxrefError, match="ends at 0"):
        dot_bound(unscaled([4, -1], config), unscaled([1, 1], config), config)


def test_better_orders_have_lower_bounds():
    a, b = np.random.default_rng(0).random((2, 2048))
    base = Config(accumulator="fp32", element="bf16", across_blocks="accumulator", output="exact")
    orders = ["sequential", "interleaved:8", "pairwise", "compensated"]
    bounds = [dot_bound(a, b, base.replace(order=order)) for order in orders]
    assert all(worse > 2 * better for worse, better in pairwise(bounds))


def test_sums_that_cancel_do_not_count_as_overflow():
    config = Config(accumulator="fixed8.0", output="exact")
    assert dot_bound(unscaled([96, -96] * 16, config), unscaled([1] * 32, config), config) == 0


@pytest.mark.parametrize(
    ("settings", "reason"),
    [
        ({"accumulator": "e4m3"}, "accumulator may overflow"),
        ({"accumulator": "fixed8.0"}, "could be given 512, and fixed8.0 ends at 127"),
        ({"accumulator": "fixed8.0", "accumulator_overflow": "wrap"}, "may wrap"),
        ({"accumulator": "fixed8.0", "overflow_at": "end"}, "accumulator may overflow"),
        ({"product": "e2m1"}, "product may overflow"),
        ({"output": "e4m3", "output_overflow": "saturate"}, "output may overflow"),
        ({"output": "e8m0"}, "e8m0 has no zero"),
        ({"accumulator": "unbounded(precision=2)", "order": "compensated"}, "too narrow"),
        ({"accumulator": "aligned(group=8,fraction_bits=20)", "output": "e4m3"}, "may overflow"),
    ],
)
def test_refusals(settings, reason):
    config = Config(**settings)
    x = unscaled([4] * 32, config)
    with pytest.raises(MxrefError, match=f"no error bound holds: .*{reason}"):
        dot_bound(x, x, config)
    report = dot_error(x, x, config)
    assert (report.exact, report.bound) == (512, None)
    assert reason in report.refusal


def test_a_late_adder_overflows_on_products_that_cancel():
    config = Config(accumulator="aligned(group=4,fraction_bits=20,entry=late)", output="fp16")
    report = dot_error([256, -256], [256, 256], config)
    assert report.result.is_nan
    assert "may overflow" in report.refusal


def test_a_gpu_ignores_the_sign_of_a_scale():
    config = Config(preset="nvfp4", scale="e4m3", accumulator="b200")
    with pytest.raises(MxrefError, match="ignores its sign"):
        dot_bound(mxref.quantize([1], config, scales=-1), [1], config)


@pytest.mark.parametrize("function", [dot_bound, dot_error])
@pytest.mark.parametrize(
    ("a", "c"), [([1, "nan"], None), (["nan"] * 2, None), ([1, "inf"], None), ([1, 2], "inf")]
)
def test_nan_and_inf_are_refused(function, a, c):
    with pytest.raises(MxrefError, match="NaN or Inf"):
        function(a, [1, 0], Config(element="e5m2", saturate=False), c=c)
