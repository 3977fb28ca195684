"""Directed cases for the operations with one result: round, convert and the arithmetic."""

from collections.abc import Iterable, Iterator

from gmpy2 import mpq

from mxref.scalar.arithmetic import unrounded
from mxref.scalar.real import NAN, dyadic, order_key
from mxref.suites.cases.chance import SIGNS
from mxref.suites.cases.codes import Dyadic, lead, leading_at, plus, reduced
from mxref.suites.cases.family import Attempts, Family, labelled
from mxref.suites.cases.generic import PortCases, class_of
from mxref.suites.cases.probes import PLACES, Probe, Probes, first_change
from mxref.suites.operations.base import Words


class RoundCases(PortCases):
    """Each probe is the input itself."""

    def depth(self, binade: int) -> int:
        source = self.codes("x")
        return min(source.precision - 1, binade - source.low) if binade <= source.top else 0

    def solve(self, probe: Probe) -> Words | None:
        """Return inputs whose unrounded result is the probe, or as near to it as can be."""
        return {"x": [self.codes("x").near(probe.n, probe.e, probe.nudge)]}

    def aimed(self, probes: Iterable[Probe]) -> Attempts:
        for probe in probes:
            yield labelled(probe.label, self.solve(probe))

    def probes(self) -> Probes:
        return Probes(self.chance, self.operation.ports["y"].format, self.depth)

    def families(self) -> Iterator[Family]:
        yield from super().families()
        probes = self.probes()
        yield Family(self.aimed(probes.ends()), 240)
        yield Family(self.aimed(probes.carries()), 200)
        yield Family(self.aimed(probes.stickies()), 1200, 8)
        for place in PLACES:
            yield Family(self.aimed(probes.everywhere(place, 1024)), 256, 1 + (place == "tie"))
        for port in self.ports:
            yield Family(self.each_binade(port.name), 600)

    def each_binade(self, name: str) -> Attempts:
        """Yield every exponent of an input, and so every distance that a shifter is asked for."""
        codes, chance = self.codes(name), self.chance
        binades = chance.spread(codes.low, codes.top, 2100)
        for binade, negative, shape in chance.cross(binades, codes.signs, range(3)):
            sign = -1 if negative else 1
            shapes = codes.near(sign, binade), codes.near(sign, binade + 1, -1)
            code = shapes[shape] if shape < 2 else codes.in_binade(chance, binade, negative)
            yield "operand/binade", self.ordinary() | {name: [code]}


class ArithmeticCases(RoundCases):
    """Operands are solved for, so that the unrounded result is the probe."""

    def depth(self, binade: int) -> int:
        widths = [self.codes(port.name).precision for port in self.ports]
        if self.operation.name == "mul":
            return sum(widths) - 1
        return sum(widths) + 2 if self.operation.name in ("add", "sub", "fma") else widths[0] + 2

    def families(self) -> Iterator[Family]:
        name, probes = self.operation.name, self.probes()
        if name in ("add", "sub", "mul", "div", "fma", "sqrt"):
            yield from super().families()
        else:  # Each of these costs a search.
            yield from PortCases.families(self)
            yield Family(self.each_binade("a"), 600)
            yield Family(self.aimed(probes.ends()), 240)
            for place in ("above_tie", "below_tie", "exact", "below_exact"):
                yield Family(self.aimed(probes.everywhere(place, 64)), 64)
        if name in ("add", "sub", "fma"):
            yield Family(self.gaps(), 600, 4)
            yield Family(self.cancellations(), 200, 2)
        if name in ("mul", "div", "fma", "sqrt"):
            yield Family(self.hard_significands(), 400, 4)
        if name == "fma":
            yield Family(self.triples(), 600, 4)
            yield Family(self.far_stickies(), 400, 4)

    def _words(self, *operands: Dyadic, nudge: int = 0) -> Words:
        """Return the nearest operands, the first one nudged. For sub, `b` is what is added."""
        words = {}
        for name, (n, e) in zip("abc", operands, strict=False):
            sign = -1 if name == "b" and self.operation.name == "sub" else 1
            words[name] = [self.codes(name).near(sign * n, e, nudge * (name == "a"))]
        return words

    def _factors(self, x: Dyadic, y: Dyadic, divide: bool = False) -> tuple[Dyadic, Dyadic]:
        """Move both exponents, keeping the product or quotient, until the formats hold them."""
        (a_low, a_high), (b_low, b_high) = (
            self.codes(name).exponents(abs(n) or 1)
            for name, (n, _) in zip("ab", (x, y), strict=True)
        )
        least, most = (b_low - y[1], b_high - y[1]) if divide else (y[1] - b_high, y[1] - b_low)
        low, high = max(a_low - x[1], least), min(a_high - x[1], most)
        move = self.chance.between(min(low, high), high)
        return (x[0], x[1] + move), (y[0], y[1] + (move if divide else -move))

    def _sum(self, first: Dyadic, second: Dyadic) -> Words:
        """Return operands that add two terms, either way round."""
        first, second = (first, second)[:: self.chance.sign()]
        if self.operation.name != "fma":
            return self._words(first, second)
        sign = self.chance.sign()
        return self._words(*self._factors(reduced(sign * first[0], first[1]), (sign, 0)), second)

    def solve(self, probe: Probe) -> Words | None:
        name, chance, a = self.operation.name, self.chance, self.codes("a")
        target = reduced(probe.n, probe.e)
        if name in ("add", "sub", "fma"):
            far = probe.e - chance.between(1, max(a.precision - 2, 1))
            n, e = plus(target, (probe.nudge * (-1 if probe.n < 0 else 1), far))
            cut = max(n.bit_length() - min(a.precision, self.codes("y").precision), 0)
            head = (n >> cut) + chance.pick((0, 1)), e + cut
            head = head if lead(head) <= a.top else (head[0] - (1 if n > 0 else -1), head[1])
            return self._sum(head, plus((n, e), (-head[0], head[1])))
        if name == "mul":
            return self._product(target, probe.nudge)
        if name == "div":
            room = max(a.precision - target[0].bit_length(), 1)
            width = self.codes("b").precision
            divisor = chance.sign() * chance.odd(width if probe.nudge else min(room, width))
            pair = self._factors((target[0] * divisor, target[1]), (divisor, 0), divide=True)
            return self._words(*pair, nudge=probe.nudge)
        if name == "sqrt":
            return self._words((target[0] ** 2, 2 * target[1]), nudge=probe.nudge)
        return self._search(dyadic(*target), probe.nudge)

    def _product(self, target: Dyadic, nudge: int) -> Words:
        """Return factors of the target if a small one divides it, or else of a near value."""
        (n, e), room = target, self.codes("a").precision
        widest = min(1 << self.codes("b").precision, 64)
        for factor in () if nudge else range(1, widest, 2):
            if n % factor == 0 and (n // factor).bit_length() <= room:
                return self._words(*self._factors((n // factor, e), (factor, 0)))
        factor = self.chance.odd(self.codes("b").precision)
        extra = room + factor.bit_length() - n.bit_length()
        quotient = (abs(n) << max(extra, 0)) // factor * (-1 if n < 0 else 1)
        pair = self._factors((quotient, e - max(extra, 0)), (factor, 0))
        return self._words(*pair, nudge=max(nudge, 0))

    def _search(self, target: mpq, nudge: int) -> Words | None:
        """Bisect for the input at which a monotonic function passes the target."""
        a, name, to = self.codes("a"), self.operation.name, self.operation.ports["y"].format
        for negative in a.signs:

            def is_past(rank: int, negative: bool = negative) -> bool | None:
                y = unrounded(name, [a.format.real_of(a.code(rank, negative))], to, "ties_even")[0]
                return None if y is NAN else order_key(y) > order_key(target)

            if (start := is_past(a.min_rank)) != is_past(a.max_rank):
                rank = first_change(a.min_rank, a.max_rank, is_past, start)
                return {"a": [a.code(rank - (nudge < 0), negative)]}
        return None

    def gaps(self) -> Attempts:
        a, to, chance = self.codes("a"), self.codes("y"), self.chance
        reach = 3 * max(a.precision, to.precision) + 8
        gaps = sorted({*chance.spread(0, reach, 200), *chance.spread(0, a.top - a.low, 280)})
        for gap, opposite, shape in chance.cross(gaps, SIGNS, range(8)):
            if gap > a.top - a.low:
                continue
            big, small = (
                (1, (1 << a.precision) - 1, chance.odd(a.precision), chance.odd(a.precision))[n]
                for n in (shape % 4, chance.between(0, 3))
            )
            top, sign = chance.between(a.low + gap, a.top), chance.sign()
            first = leading_at(sign * big, top)
            second = leading_at((-sign if opposite else sign) * small, top - gap)
            yield f"align/gap={gap}", self._sum(first, second)

    def cancellations(self) -> Attempts:
        a, chance = self.codes("a"), self.chance
        is_fma = self.operation.name == "fma"
        depths = chance.spread(0, a.precision, 130)
        for depth, is_tiny, _ in chance.cross(depths, SIGNS, range(12)):
            top = min(a.normal + chance.between(0, depth), a.top)
            top = top if is_tiny else chance.between(top, a.top)
            n = chance.sign() * chance.pick((chance.odd(a.precision), 1 << (a.precision - 1)))
            left = a.precision - depth and chance.odd(a.precision - depth)
            e, rest = top - a.precision + 1, -n + (left if n > 0 else -left)
            if is_fma and chance.flip():  # What is left is the low half of the product.
                factor = chance.odd(self.codes("b").precision)
                e -= factor.bit_length()
                words = self._words(*self._factors((n, e), (factor, 0)), (rest * factor, e))
            else:
                words = self._sum((n, e), (rest, e))
            yield f"cancel/depth={depth}", words

    def hard_significands(self) -> Attempts:
        """Yield full-width operands whose result is a hair from a tie or from exact.

        The low bits of a product can be chosen at will, by an inverse modulo a power of two.
        """
        name, chance = self.operation.name, self.chance
        wide, kept = self.codes("a").precision, self.codes("y").precision
        other = self.codes("b").precision if name != "sqrt" else wide
        bits = chance.spread(0, max(wide - 2, 0), 130)
        for bit, is_tie, nudge, _ in chance.cross(bits, SIGNS, (1, -1), range(8)):
            factor, sign = chance.odd(other), chance.sign()
            if name == "sqrt":
                yield labelled("round/hard", self._hard_root(kept + is_tie, nudge, bit // 2))
            elif name == "div":
                modulus = 1 << max(kept + is_tie + other - wide - chance.flip(), 1)
                quotient = nudge * chance.pick((1, 3)) * pow(factor, -1, modulus) % modulus
                dividend = sign * quotient * factor, -kept - other
                yield "round/hard", self._words(dividend, (factor, -other), nudge=nudge < 0)
            else:
                dropped = max(wide + other - kept - chance.flip(), 1)
                low = (is_tie << (dropped - 1)) + (nudge << bit)
                n = low * pow(factor, -1, 1 << dropped) % (1 << dropped) | 1 << (wide - 1)
                n |= chance.bits(wide) >> dropped << dropped
                terms = [(sign * n, 1 - wide), (factor, 1 - other)]
                addend = chance.sign() * chance.odd(2), chance.between(-kept, 0)
                yield "round/hard", self._words(*terms, *[addend] * (name == "fma"))

    def _hard_root(self, width: int, side: int, size: int) -> Words | None:
        """Return an input whose root is a hair to one side of an odd number of `width` bits."""
        chance, wide = self.chance, self.codes("a").precision
        for _ in range(12 if width <= 256 else 0):
            dropped, root = 2 * width - wide - chance.flip(), 1
            excess = 1 + 8 * chance.bits(size + 1) if side < 0 else -7 - 8 * chance.bits(size + 1)
            for bit in range(3, dropped):  # Hensel's lemma: the square ends in `excess`.
                root += ((root * root - excess) >> bit & 1) << (bit - 1)
            for n in (root, -root):
                n = n % (1 << max(dropped - 1, 1)) | 1 << (width - 1)
                if n.bit_length() == width and (n * n).bit_length() == dropped + wide:
                    return self._words((n * n - excess, -2 * width))
        return None

    def far_stickies(self) -> Attempts:
        """Yield an fma that a product or addend far below decides, as a wider format would not."""
        chance, kept = self.chance, self.codes("y").precision
        wide = min(self.codes(name).precision for name in "ab")
        gaps = chance.spread(2, 3 * kept + 8, 130)
        for gap, side, is_tie, _ in chance.cross(gaps, (1, -1), (1, 1, 0), range(4)):
            sign, factor = chance.sign(), chance.odd(chance.between(2, max(min(wide, kept), 2)))
            other = chance.odd(kept + is_tie) // factor | 1
            product = self._factors((sign * other, -kept), (factor, 0))
            yield f"sticky/addend/d={gap}", self._words(*product, (side, -kept - gap))
        for bits, is_cube, _ in chance.cross(chance.spread(1, wide - 1, 130), SIGNS, range(8)):
            x, sign = 1 << bits, chance.sign()  # The product is 1 - x**-2, or 1 + x**-3.
            partner = (x * x - x + 1, -2 * bits) if is_cube else (x - 1, -bits)
            addend = chance.sign() * (chance.odd(kept) ^ chance.flip()), 1 - kept
            yield "sticky/product", self._words((sign * (x + 1), -bits - kept), partner, addend)

    def triples(self) -> Attempts:
        axes = [
            [item for item in codes.landmarks if item[0] in ("zero", "negative_zero", "max", "one")]
            + codes.specials[:4]
            + codes.specials[-1:]
            for codes in map(self.codes, "abc")
        ]
        for chosen in self.chance.cross(*axes):
            names = [name for name, _ in chosen]
            words = {port: [code] for port, (_, code) in zip("abc", chosen, strict=True)}
            yield f"{class_of(*names)}/{'+'.join(names)}", words
