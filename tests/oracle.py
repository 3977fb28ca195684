"""A slow, plain second opinion that shares no code with mxref: sorted tables of Fractions."""

import bisect
import math
from fractions import Fraction

# name: exponent bits, fraction bits, bias, largest value (OCP MX v1.0 and OCP FP8)
OCP = {
    "e4m3": (4, 3, 7, 448),
    "e5m2": (5, 2, 15, 57344),
    "e3m2": (3, 2, 3, 28),
    "e2m3": (2, 3, 1, 7.5),
    "e2m1": (2, 1, 1, 6),
}
DETERMINISTIC = (
    *("ties_even", "ties_away", "ties_zero", "toward_positive", "toward_negative"),
    *("toward_zero", "away_from_zero", "to_odd"),
)


def magnitudes(exponent_bits, fraction_bits, bias, largest=math.inf):
    """Return the value of each non-negative code, in order."""
    table = [
        Fraction(fraction + (field > 0) * 2**fraction_bits, 2**fraction_bits)
        * Fraction(2) ** (max(field, 1) - bias)
        for field in range(2**exponent_bits)
        for fraction in range(2**fraction_bits)
    ]
    return [x for x in table if x <= largest]


def pick(table, x, mode="ties_even"):
    """Return the index in `table` that the magnitude of `x` rounds to, clamping at the end."""
    size = abs(x)
    above = bisect.bisect_left(table, size)
    if above == len(table):
        return above - 1
    if table[above] == size:
        return above
    below = above - 1
    nearer = (size - table[below]) - (table[above] - size)
    tie = {"ties_even": below % 2, "ties_away": True, "ties_zero": False}
    if mode in tie:
        return below + (nearer > 0 if nearer else tie[mode])
    directed = {"toward_positive": x > 0, "toward_negative": x < 0, "toward_zero": False}
    return below + (directed | {"away_from_zero": True, "to_odd": below % 2 == 0})[mode]


def exponent_of(x):
    exponent = 0
    while Fraction(2) ** exponent > x:
        exponent -= 1
    while Fraction(2) ** (exponent + 1) <= x:
        exponent += 1
    return exponent


def quantize_block(values, name, mode="ties_even"):
    """Return the scale byte and element codes of finite values, by the floor rule."""
    table, sign = magnitudes(*OCP[name]), 2 ** sum(OCP[name][:2])
    largest = max(abs(Fraction(x)) for x in values)
    exponent = exponent_of(largest) - exponent_of(table[-1]) if largest else 0
    exponent = min(max(exponent, -127), 127)
    return exponent + 127, [
        pick(table, Fraction(x) / Fraction(2) ** exponent, mode) + sign * (math.copysign(1, x) < 0)
        for x in values
    ]


def fraction(value):
    return Fraction(int(value.exact.numerator), int(value.exact.denominator))


def same(value, wanted):
    """Say whether a Value is this float, telling the zeros apart and taking NaN for NaN."""
    return float(value).hex() == float(wanted).hex()
