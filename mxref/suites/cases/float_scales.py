"""Directed cases for scales with a significand, which give sums that no shift can."""

from collections.abc import Iterator
from typing import Final, NamedTuple

from mxref.suites.cases.chance import SIGNS
from mxref.suites.cases.codes import Codes, Dyadic, clamped, lead, leading_at, reduced
from mxref.suites.cases.family import Attempts, Family, labelled
from mxref.suites.cases.probes import STICKY_PLACES, tail
from mxref.suites.cases.terms import Pair, TermCases

_TRIES: Final = 100


class _Block(NamedTuple):
    pairs: dict[int, Pair]
    scales: dict[int, Pair]


class FloatScaleCases(TermCases):
    """A block's result is its sum times two significands, and so is wider than the sum."""

    def families(self) -> Iterator[Family]:
        has_scales = "sa" in self.operation.ports and self.config.apply_scales
        if not has_scales or self.codes("sa").precision == 1:
            return
        yield Family(self.rounded_by_scales(), 100, 4)
        yield Family(self.full_significands(), 40)
        if self.blocks > 1:
            yield Family(self.beside_the_largest(), 40)
            yield Family(self.wide_blocks(), 60, 2)

    def rounded_by_scales(self) -> Attempts:
        """Yield sums that come a hair from a tie only once they are multiplied by the scales."""
        chance, scale, kept = self.chance, self.codes("sa"), self.output.precision
        low, top = self.window
        distances = chance.spread(1, min(top - low + 3 + 2 * scale.precision - kept, 64), 64)
        for distance, (place, _), _ in chance.cross(distances, STICKY_PLACES[:3], range(24)):
            place, words = place if distance > 1 else "tie", None
            n, e = tail(place, distance)
            for _ in range(24):
                odds = [chance.odd(chance.between(2, scale.precision)) for _ in "ab"]
                factor, modulus = odds[0] * odds[1], 1 << -e
                # The low bits of the sum are solved for. The others give the product its length.
                product = chance.odd(kept - e)
                total = product // factor >> -e << -e | n * pow(factor, -1, modulus) % modulus
                slots = chance.shuffled(self.slots_of(chance.between(0, self.blocks - 1)))
                parts = self.factors.split((chance.sign() * total, low), len(slots), (1, top))
                pairs = list(filter(None, (self.factors.pair(*part) for part in parts or ())))
                if parts and len(pairs) == len(parts) and (total * factor).bit_length() == kept - e:
                    x, y = (scale.near(*leading_at(odd, 0)) for odd in odds)
                    placed = dict(zip(slots, pairs, strict=False))
                    words = self.words(placed, {slots[0] // self.size: (x, y)})
                    break
            yield labelled(f"sticky/scaled/{place}/d={distance}", words)

    def full_significands(self) -> Attempts:
        """Yield a few products of like size in which no factor or scale has a bit to spare."""
        chance, scale, (a, b) = self.chance, self.codes("sa"), (self.factors.a, self.factors.b)

        def full(codes: Codes, sign: int) -> int:
            return codes.near(*leading_at(sign * chance.odd(codes.precision), codes.unit))

        for negative in SIGNS:  # And first the largest sum that there is.
            pairs = dict.fromkeys(range(self.length), self.largest_pair(negative))
            largest = dict.fromkeys(range(self.blocks), (scale.code(scale.max_rank),) * 2)
            yield "accumulator/full/scaled", self.words(pairs, largest)
        for terms, _ in chance.cross(range(1, 5), range(50)):
            block = chance.between(0, self.blocks - 1)
            slots = chance.sample(self.slots_of(block), terms)
            pairs = {slot: (full(a, chance.sign()), full(b, 1)) for slot in slots}
            words = self.words(pairs, {block: (full(scale, 1), full(scale, 1))})
            yield "scale/full_significands", words

    def beside_the_largest(self) -> Attempts:
        """Yield a tie and a lone bit under one of the largest blocks, which no shift gives."""
        chance, scale, output = self.chance, self.codes("sa"), self.output
        largest, (n, e) = scale.code(scale.max_rank), self.factors.largest
        times, places = scale.magnitude(scale.max_rank)
        distances = range(2, min(output.precision, 64) + 1) if self.blocks > 1 else ()
        for distance, sign, count in chance.cross(
            distances, (1, -1), (self.size, self.size // 2 + 1)
        ):
            step = lead((count * n * times**2, e + 2 * places)) + 1 - output.precision
            bits, last = tail("above_tie", distance)
            terms = self.in_blocks((sign * bits, step + last), range(self.blocks - 1))
            pairs = dict.fromkeys(
                self.slots_of(self.blocks - 1)[:count], self.largest_pair(sign < 0)
            )
            scales = {self.blocks - 1: (largest, largest)}
            words = self.build(terms, None, pairs, scales) if terms else None
            yield labelled(f"sticky/largest/above_tie/d={distance}", words)

    def _block_near(self, block: int, x: Dyadic, within: int) -> _Block | None:
        """Return a block whose result is `x`, moved outward by 1 to `within` of its last place."""
        chance, scale, (n, e) = self.chance, self.codes("sa"), x
        for _ in range(_TRIES):
            odds = [chance.odd(chance.between(1, scale.precision)) for _ in "ab"]
            total = abs(n) // (odds[0] * odds[1]) + 1
            if total * odds[0] * odds[1] - abs(n) > within:
                continue
            total, places = reduced(
                total if n > 0 else -total, e - self.window[0] - self._tensor_shift
            )
            parts = self.factors.split((total, self.window[0]), self.size, self.ceiling(0))
            pairs = [pair for part in parts or () if (pair := self.factors.pair(*part))]
            first = clamped(places // 2, *scale.exponents(odds[0]))
            sa, sb = scale.exact(odds[0], first), scale.exact(odds[1], places - first)
            if parts and len(pairs) == len(parts) and sa is not None and sb is not None:
                slots = chance.sample(self.slots_of(block), len(pairs))
                return _Block(dict(zip(slots, pairs, strict=True)), {block: (sa, sb)})
        return None

    def wide_blocks(self) -> Attempts:
        """Yield a block that misses by a hair the other's negative, or half its last place."""
        chance, (low, top) = self.chance, self.window
        widest = min(top - low + self.size.bit_length() + 2 * self.codes("sa").precision, 64)
        for width, cancels, sign, _ in chance.cross(range(2, widest), SIGNS, (1, -1), range(4)):
            one, other = chance.sample(range(self.blocks), 2)
            last = (
                self.shifts[0] + low + chance.between(0, 1 + cancels * self.output.precision // 2)
            )
            n = sign * chance.pick((2, 3)) << width - 1 if cancels else sign << width
            head = (-n, last) if cancels else (sign, last + width + self.output.precision)
            words = None
            if block := self._block_near(other, (n, last), chance.pick((1, 3))):
                terms = self.in_blocks(head, [one])
                words = self.build(terms, None, *block) if terms else None
            yield labelled(
                f"cancel/scaled/depth={width}" if cancels else f"sticky/scaled/across/d={width}",
                words,
            )
