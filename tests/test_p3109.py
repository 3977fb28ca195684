"""P3109 against the rules and worked values of its interim report 4.0."""

import itertools
import math
from fractions import Fraction

import pytest

import mxref
from mxref import Block, MxrefError, get_format
from mxref.p3109 import compute, from_block, query, to_block
from tests import oracle

INF, NAN = math.inf, math.nan
P4 = get_format("binary8p4se")
MODES = ("ties_even", "ties_away", "toward_positive", "toward_negative", "toward_zero", "to_odd")


def projected(x, bits, precision, signed, extended, mode, saturation):
    """Round on a table that runs on past the range, then apply the report's saturation table."""
    table = oracle.magnitudes(bits - precision + 2, precision - 1, 2 ** (bits - precision - signed))
    top = table[2 ** (bits - signed) - 1 - extended - (not signed)]
    low = -top * signed
    z = x if math.isinf(x) else (-1 if x < 0 else 1) * table[oracle.pick(table, x, mode)]
    if low <= z <= top:
        return z
    end, has_it = (top, extended) if z > 0 else (low, extended and signed)
    if saturation != "SatNone":
        return z if saturation == "SatPropagate" and math.isinf(z) and has_it else end
    inward = ["toward_zero", "toward_negative" if z > 0 else "toward_positive"]
    if not math.isinf(z) and (mode in inward or (mode == "to_odd" and z > 0 and not signed)):
        return end
    return math.copysign(INF, z) if has_it else NAN if z < 0 and not signed else end


@pytest.mark.parametrize(("signed", "extended"), [(0, 0), (0, 1), (1, 0), (1, 1)])
@pytest.mark.parametrize("precision", [1, 2, 3])
def test_projection_of_every_gap(precision, signed, extended):
    fmt = get_format(f"binary4p{precision}{'us'[signed]}{'fe'[extended]}")
    grid = oracle.magnitudes(6 - precision, precision - 1, 2 ** (4 - precision - signed))[:18]
    points = [a + (b - a) * Fraction(n, 4) for a, b in itertools.pairwise(grid) for n in range(4)]
    for x in [INF, -INF, *points, *(-x for x in points)]:
        for mode, rule in itertools.product(MODES, ("SatNone", "SatFinite", "SatPropagate")):
            value = compute("Convert", x, format=fmt, rounding=mode, saturation=rule)
            assert oracle.same(value, projected(x, 4, precision, signed, extended, mode, rule))


@pytest.mark.parametrize(
    ("name", "x", "mode", "wanted"),
    [
        ("binary8p4se", 225, "ToOdd", INF),
        ("binary8p4se", 232, "NearestTiesToEven", 224),
        ("binary8p4se", 233, "NearestTiesToEven", INF),
        ("binary8p4se", math.nextafter(2**-11, 0), "NearestTiesToAway", 0),
        ("binary8p4sf", 1e9, "NearestTiesToEven", 240),
        ("binary8p1uf", 1.5, "NearestTiesToEven", 1),
        ("binary8p1uf", 3, "NearestTiesToEven", 4),
        ("fp16", 65536, "ToOdd", INF),
        ("fp16", -1e-20, "NearestTiesToEven", 0),
    ],
)
def test_worked_values(name, x, mode, wanted):
    value = compute("Convert", x, format=name, rounding=mode)
    assert oracle.same(value, wanted)
    assert (value.format.name, int(value.flags)) == (name, 0)


@pytest.mark.parametrize(
    ("operation", "operands", "wanted"),
    [
        ("Subtract", (1, 1), 0),
        ("Subtract", (INF, INF), NAN),
        ("Multiply", (0, INF), NAN),
        ("Divide", (1, 0), NAN),
        ("Divide", (INF, -0.0), NAN),
        ("Divide", (-1, INF), 0),
        ("Recip", (0,), NAN),
        ("RSqrt", (0,), NAN),
        ("RSqrt", (INF,), 0),
        ("Log", (0,), -INF),
        ("FMA", (3, 3, -0.5), 8),
        ("FAA", (8, 0.5, 0.25), 9),
        ("Negate", (0,), 0),
        ("Abs", (-INF,), INF),
        ("CopySign", (-2, -0.0), 2),
        ("CopySign", (2, NAN), NAN),
        ("Clamp", (5, 1, 3), 3),
        ("Clamp", (2, 3, 1), NAN),
        ("Minimum", (1, NAN), NAN),
        ("Maximum", (1, -2), 1),
        ("MinimumNumber", (1, NAN), 1),
        ("MaximumNumber", (NAN, NAN), NAN),
        ("MinimumMagnitude", (INF, -INF), -INF),
        ("MaximumMagnitude", (1, -2), -2),
        ("MaximumMagnitude", (-INF, INF), INF),
        ("MinimumMagnitudeNumber", (1, -2), 1),
        ("MaximumMagnitudeNumber", (NAN, -2), -2),
        ("MinimumFinite", (-INF, 2), 2),
        ("MaximumFinite", (NAN, -INF), -INF),
        ("ScaledAdd", (4, 1.5, 0.5, 2), 7),
        ("ScaledSubtract", (4, 1.5, 0.5, 2), 5),
        ("ScaledMultiply", (0, INF, 1, 1), NAN),
    ],
)
@pytest.mark.parametrize("name", ["binary8p4se", "e5m3"])
def test_operations(operation, operands, wanted, name):
    assert oracle.same(compute(operation, *operands, format=name), wanted)


@pytest.mark.parametrize("name", ["binary4p2sf", "binary8p3se", "binary4p1ue", "binary5p5uf"])
def test_neighbours_and_order(name):
    fmt = get_format(name)
    values = [fmt.decode(code) for code in range(1 << fmt.bits)]
    (nan,), line = [x for x in values if x.is_nan], sorted((x for x in values if x == x), key=float)
    for low, high in itertools.pairwise([nan, *line, nan]):
        assert low.is_nan or query("NextGreaterThan", low).code == high.code
        assert high.is_nan or query("NextLessThan", high).code == low.code
        assert query("TotalOrder", low, high) == (not high.is_nan)
        assert query("CompareLess", low, high) == (not low.is_nan and not high.is_nan)


def test_neighbours_in_a_format_without_subnormals():
    fmt = mxref.FloatFormat(precision=4, emin=-2, emax=3, subnormals=False)
    for low, high in [(0, 0.25), (0.25, 0.28125), (0.9375, 1), (-0.28125, -0.25), (-0.25, 0)]:
        assert query("NextGreaterThan", fmt.round(low)) == high
        assert query("NextLessThan", fmt.round(high)) == low


def test_predicates_and_format_queries():
    classes = [query("Class", P4.decode(code)) for code in (0, 1, 0x7F, 0x80, 0x88)]
    assert classes == [
        "ClsZero",
        "ClsPositiveSubnormal",
        "ClsPositiveInfinity",
        "ClsNaN",
        "ClsNegativeNormal",
    ]
    names = [
        "IsZero",
        "IsOne",
        "IsNaN",
        "IsInfinite",
        "IsFinite",
        "IsSignMinus",
        "IsNormal",
        "IsSubnormal",
    ]
    assert [n for n in names if query(n, P4.decode(0x40))] == ["IsOne", "IsFinite", "IsNormal"]
    assert [n for n in names if query(n, P4.decode(0x80))] == ["IsNaN"]
    wanted = {"Bitwidth": 8, "Precision": 4, "Signedness": "Signed", "Domain": "Extended"}
    wanted |= {"ExponentBitwidth": 4, "TrailingSignificandBitwidth": 3, "ExponentBias": 8}
    wanted |= {"MaxFinite": 224, "MinFinite": -224, "MinPositive": 2**-10, "MinNormal": 2**-7}
    assert {name: query(name + "Of", P4) for name in wanted} == wanted
    assert query("MaxSubnormalOf", P4) == 7 * 2**-10
    assert query("MaxSubnormalOf", "binary8p1uf").is_nan


@pytest.mark.parametrize(
    ("values", "scale_format", "scale", "elements"),
    [
        ([6, -1, NAN, INF], "binary8p4se", 6, [1, -0.171875, NAN, INF]),
        ([0, 0], "binary8p1uf", 0, [0, 0]),
        ([1e-9, NAN, INF], "binary8p4se", 0, [0, NAN, 0]),
        ([1000, -1, 0], "binary8p4se", INF, [1, -1, 0]),
        ([-INF, NAN], "binary8p1uf", 2.0**126, [-INF, NAN]),
        ([NAN, NAN], "binary8p1uf", NAN, [NAN, NAN]),
    ],
)
def test_block_conversion(values, scale_format, scale, elements):
    config = mxref.Config(
        element=P4,
        scale=scale_format,
        block_size=len(values),
        scale_rule="p3109",
        saturate=False,
        scale_saturate=False,
    )
    for block in (to_block(values, P4, scale_format), mxref.quantize(values, config)[0]):
        assert all(map(oracle.same, (block.scale, *block.elements), (scale, *elements)))


def test_block_operations():
    a = to_block([2, -4, 6], P4, P4.round(-2))
    b = Block(P4.round(0.5), tuple(map(P4.round, (64, 2**-10, 1))))
    assert a.elements == (-1, 2, -3)
    assert from_block(a, "fp16").tolist() == [2, -4, 6]
    assert compute("BlockDotProduct", a, b, format="fp32") == 67 - 2**-9
    assert compute("BlockReduceAdd", a, format=P4) == 4
    assert compute("BlockReduceMultiply", a, format=P4) == -48


def test_refusals():
    with pytest.raises(MxrefError, match="did you mean 'Multiply'"):
        compute("Multipy", 1, 2, format=P4)
    with pytest.raises(MxrefError, match="takes 2 operands, not 1"):
        compute("Add", 1, format=P4)
    with pytest.raises(MxrefError, match="not in e4m3"):
        compute("Add", 1, 2, format="e4m3")
    with pytest.raises(MxrefError, match="did you mean 'saturation'"):
        compute("Add", 1, 2, format=P4, saturate=True)
    with pytest.raises(MxrefError, match="values is empty"):
        to_block([], P4, P4)
