"""Directed cases for an aligned adder, which cuts every term at a place that the largest sets."""

from collections.abc import Iterator
from functools import cached_property

from mxref.config.adder import AlignedAdder
from mxref.suites.cases.chance import SIGNS
from mxref.suites.cases.codes import Dyadic, clamped, leading_at, reduced
from mxref.suites.cases.family import Attempts, Family, first_of, labelled
from mxref.suites.cases.sites import TRIES
from mxref.suites.cases.terms import Pair, TermCases
from mxref.suites.operations.base import Words


class AlignedCases(TermCases):
    """The leading term is cancelled, so that a small one shows where the cut fell."""

    @cached_property
    def adder(self) -> AlignedAdder:
        assert self.config.adder
        return self.config.adder

    @cached_property
    def kept(self) -> int:
        """How many bits below the largest exponent survive the cut."""
        return self.adder.fraction_bits or 0

    def families(self) -> Iterator[Family]:
        adder = self.config.adder
        if not adder or adder.fraction_bits is None or not self.factors.can_negate:
            return
        yield Family(self.leaders(), 2 * min(self.length, 64), 8)
        yield Family(self.last_bits(), min(self.length, 64), 4)
        yield Family(self.brim(), 8)
        if adder.min_exponent is not None:
            yield Family(self.at_the_floor(adder.min_exponent), 32)

    def _mates(self, slot: int) -> list[int]:
        """Return the other products that are aligned with a slot, in random order."""
        first = slot // self.adder.group * self.adder.group if slot < self.length else 0
        slots = range(first, min(first + self.adder.group, self.length))
        return self.chance.shuffled(other for other in slots if other != slot)

    def _witness(self, slot: int, cut: int) -> Dyadic:
        """Return a term for this slot with as many ones as it can have on both sides of `cut`."""
        width = self.addend.precision if self.addend and slot == self.length else 0
        width = width or self.chance.between(1, self.factors.precision)
        return self.chance.sign() * ((1 << width) - 1), cut - self.chance.between(-1, width)

    def leaders(self) -> Attempts:
        """Yield each slot with the largest exponent by one, from normal and subnormal factors."""
        a, b = self.factors.a, self.factors.b
        sides = [None, *(side for side, x in enumerate((a, b)) if x.min_rank < x.normal_rank)]
        for slot, side, _ in self.chance.cross(self.all_slots, sides, range(12)):
            words = first_of(self._led_by(slot, side) for _ in range(TRIES))
            yield labelled("align/leader" + "/subnormal" * (side is not None), words)

    def _led_by(self, slot: int, subnormal_side: int | None) -> Words | None:
        chance, mates = self.chance, self._mates(slot)
        if len(mates) < 3:
            return None
        has_c = self.addend and slot < min(self.adder.group, self.length)
        witness = self.length if has_c and chance.bits(2) else mates[2]
        pair, (n, e) = self._leader(subnormal_side)
        low = n.bit_length() + e - 1 - self.kept
        shift = self.roomy_shift(low + self.kept + 1, low - self.output.precision)
        terms = dict.fromkeys(mates[:2], (-n, e + shift - 1))
        terms |= {slot: (n, e + shift), witness: self._witness(witness, low + shift)}
        if subnormal_side is None or slot == self.length:
            return self.build(terms)
        return self.build(terms, shift, {slot: pair})

    def _leader(self, subnormal_side: int | None) -> tuple[Pair, Dyadic]:
        """Return two factors and their product, which lies high enough to leave room below."""
        chance, factors, ranks = self.chance, self.factors, []
        for side, codes in enumerate((factors.a, factors.b)):
            binade = clamped(codes.top - chance.bits(1), codes.normal, self.kept)
            if side == subnormal_side:
                binade = chance.between(codes.low, codes.normal - 1)
            ranks.append(codes.rank_of(codes.in_binade(chance, binade)))
        (x, e), (y, f) = factors.a.magnitude(ranks[0]), factors.b.magnitude(ranks[1])
        sign = chance.sign()
        return self.coded((ranks[0], ranks[1]), sign < 0), reduced(sign * x * y, e + f)

    def last_bits(self) -> Attempts:
        """Yield in each slot a product of which only the leading bit is above the cut.

        It may be up to twice what its exponent says, or far more if it is the sum of a run.
        """
        for slot, turn in self.chance.cross(range(self.length), range(16)):
            words = first_of(self._last_bit_of(slot, turn % 2 == 0) for _ in range(TRIES))
            yield labelled("align/last_bit", words)

    def _last_bit_of(self, slot: int, is_full: bool) -> Words | None:
        chance, factors, mates = self.chance, self.factors, self._mates(slot)
        if len(mates) < 2:
            return None
        odd, sign = max(factors.table) if is_full else factors.significand(self.kept), chance.sign()
        low = chance.between(factors.low, factors.top)
        top = low + self.kept + self.roomy_shift(low + self.kept + 1, low)
        has_c = self.addend and slot < self.adder.group
        terms = {self.length if has_c and chance.flip() else mates[0]: (sign, top)}
        if self.adder.rounding != "toward_zero":
            terms[mates[1]] = -sign, top  # Truncation shows a borrow; rounding would hide it.
        return self.build(terms | {slot: leading_at(-sign * odd, top - self.kept)})

    def brim(self) -> Attempts:
        """Yield the fullest significand at one exponent in every slot: the longest sum there is."""
        a, b, chance = self.factors.a, self.factors.b, self.chance
        fullest = a.rank(1, a.unit + 1)[0] - 1, b.rank(1, b.unit + 1)[0] - 1
        for ranks, negative, _ in chance.cross([fullest, (a.max_rank, b.max_rank)], SIGNS, SIGNS):
            pairs = {slot: self.coded(ranks, negative) for slot in range(self.length)}
            top = a.binade(ranks[0]) + b.binade(ranks[1])
            shift = self.roomy_shift(top + 2 + self.length.bit_length(), top - self.kept)
            c = self.addend.near((-1) ** negative, top + shift + 1, -1) if self.addend else None
            words = self.words(pairs, dict.fromkeys(range(self.blocks), shift), c)
            yield "accumulator/brim", words

    def at_the_floor(self, floor: int) -> Attempts:
        """Yield terms under the least exponent, with a last bit on either side of the cut."""
        chance, step = self.chance, self.output.low
        for last, negative, _ in chance.cross(range(-2, 2), SIGNS, range(16)):
            bit, sign = floor - self.kept + last, (-1) ** negative
            slots = [first := chance.between(0, self.length - 1), *self._mates(first)]
            words = None
            if len(slots) > 1 and bit < step:
                # The bit takes the sum just inside a tie or a step, unless it is cut.
                tries = (chance.sample(slots, 2) for _ in range(TRIES))
                words = first_of(
                    self.build(
                        {big: leading_at(3 * sign, step + chance.bits(1)), small: (-sign, bit)}
                    )
                    for big, small in tries
                )
            yield labelled("align/floor", words)
