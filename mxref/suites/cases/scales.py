"""Directed cases for what a dot product has beside its elements: scales and the addend."""

from bisect import bisect_left
from collections.abc import Iterator
from functools import cached_property
from itertools import chain, combinations, product

from mxref.suites.cases.chance import SIGNS
from mxref.suites.cases.codes import clamped, lead, leading_at
from mxref.suites.cases.family import Attempts, Case, Family, labelled
from mxref.suites.cases.generic import class_of
from mxref.suites.cases.probes import Probes
from mxref.suites.cases.terms import Pair, TermCases


class ScaleCases(TermCases):
    """Each scale comes with a sum that keeps the result in range, as far as one can."""

    def families(self) -> Iterator[Family]:
        if "sa" in self.operation.ports:
            scale = self.codes("sa")
            yield Family(self.each_scale(), 2 * len(self._scale_codes), 6)
            yield Family(
                self.scale_ends(), (len(scale.landmarks + scale.specials) + 1) ** 2 * 2 + 40, 3
            )
            yield Family(self.scale_pairs(), 16, 4)
        if self.addend:
            yield Family(self.addends(), 80, 2)
            yield Family(self.addend_bits(), 3 * min(self.addend.precision, 64), 2)
        if self.blocks > 1:
            yield Family(self.block_results(), 40, 4)
        if "ga" in self.operation.ports:
            yield Family(self.tensor_scales(), 200, 4)

    def _under_scales(self, scales: Pair, label: str, terms: int) -> Case:
        """Return a small sum in one block, as near the output's range as these scales allow."""
        chance, factors, scale = self.chance, self.factors, self.codes("sa")
        block, (low, top) = chance.between(0, self.blocks - 1), self.window
        shift = sum(scale.binade(scale.rank_of(code)) for code in scales)
        least, most = self.output.normal - shift, self.output.top - 4 - shift
        least = clamped(least, low, top)
        binade = chance.between(least, clamped(most, least, top))
        pairs, sign = {}, chance.sign()
        for _ in range(terms):
            if binade > low:  # The least products share a sign, or they could cancel to nothing.
                sign = chance.sign()
            odd = factors.significand(binade - low + 1 if binade < top else 1)
            pair = factors.pair(*leading_at(sign * odd, binade)) or factors.pair(1, binade)
            pairs[chance.pick(self.slots_of(block))] = pair or (factors.a.one, factors.b.one)
            binade = max(binade - chance.between(1, 4), low)
        return label, self.words(pairs, {block: scales})

    @cached_property
    def _scale_codes(self) -> list[int]:
        scale = self.codes("sa")
        ranks = scale.ranks(self.chance)
        return list(dict.fromkeys(scale.code(r, minus) for r in ranks for minus in scale.signs))

    def each_scale(self) -> Attempts:
        """Yield each scale on each side with the result in range, and then each shift."""
        chance, scale = self.chance, self.codes("sa")
        for code, side in chance.cross(self._scale_codes, (1, -1)):
            own = scale.binade(scale.rank_of(code))
            binade = self.roomy_shift(self.window[1], self.window[0]) - own
            mate = scale.in_binade(chance, clamped(binade, scale.normal, scale.top))
            pair = (code, mate) if side > 0 else (mate, code)
            yield self._under_scales(pair, f"scale/code/{'sa' if side > 0 else 'sb'}", 2)
        for shift in chance.shuffled(chance.spread(*self.shifts, 520)):
            yield self._under_scales(self.scales(shift), "scale/sum", 2)
        # Under these shifts, only a whole block of the largest products is seen in the output.
        last = self.output.low - lead(self.factors.largest)
        for shift in range(last - self.size.bit_length() - 1, last + 2):
            if self.shifts[0] <= shift <= self.shifts[1]:
                pairs = dict.fromkeys(self.slots_of(0), self.largest_pair(chance.flip()))
                yield "scale/sum", self.words(pairs, {0: shift})
        for code in chance.shuffled(self._scale_codes):
            yield self._under_scales((code, code), "scale/equal", 2)

    def scale_ends(self) -> Attempts:
        """Yield the ends of the scale's range and its NaN, crossed, over each kind of sum."""
        chance, scale, a = self.chance, self.codes("sa"), self.factors.a
        named = [("second", scale.code(2)), *scale.landmarks, *scale.specials]
        named = list({code: (name, code) for name, code in named}.values())
        every = dict.fromkeys(range(self.length), (a.one, self.factors.b.one))
        for block, (name, code), side in chance.cross(range(self.blocks), scale.specials, SIGNS):
            # With no zero among the products, Inf in place of a NaN scale stays Inf.
            scales = {block: (code, scale.one) if side else (scale.one, code)}
            for pairs in (every, self.ordinary_pairs()):
                yield f"special/{name}/scale", self.words(pairs, scales)
        for kind in ("number", "zero", "cancelled", "inf"):
            for (x, one), (y, other), _ in chance.cross(
                named, named, range(1 + (kind == "number"))
            ):
                label = f"scale/{x}+{y}" + f"/{kind}_sum" * (kind != "number")
                block = chance.between(0, self.blocks - 1)
                slots, pairs = chance.sample(self.slots_of(block), 2), {}
                if kind == "number":
                    yield self._under_scales((one, other), label, 2)
                    continue
                if kind == "cancelled":
                    pairs = {s: self.largest_pair(n) for s, n in zip(slots, SIGNS, strict=False)}
                elif kind == "inf" and not a.infinities and self.can_overflow:
                    pairs = dict.fromkeys(slots, self.largest_pair(chance.flip()))
                elif kind == "inf" and not a.infinities:
                    break
                elif kind == "inf":
                    pairs = {slots[0]: self.with_partner(0, chance.pick(a.infinities), 0, False)}
                yield label, self.words(pairs, {block: (one, other)})
        for code, (name, end), side in chance.cross(self._scale_codes, named, SIGNS):
            yield self._under_scales((code, end) if side else (end, code), f"scale/{name}+any", 2)

    def scale_pairs(self) -> Attempts:
        for one, other in self.chance.cross(self._scale_codes, self._scale_codes):
            yield self._under_scales((one, other), "scale/pair", self.chance.between(1, 6))

    def block_results(self) -> Attempts:
        """Yield blocks whose results vanish, nearly overflow or overflow, with every mix of signs.

        All blocks are first of one kind, and then of any.
        """
        chance, output = self.chance, self.output
        kinds = [(1, output.low - 3), (1, output.low), (3, output.top - 1), (3, output.top)]
        count = min(self.blocks, 3)
        signs = list(product((1, -1), repeat=count))
        alike = [(kind,) * count for kind in kinds]
        mixed = product([*kinds, (1, output.unit)], repeat=count)
        for chosen, sign in chain(chance.cross(alike * 2, signs), chance.cross(mixed, signs)):
            ends = sorted(chance.sample(range(self.blocks), count))
            terms = {}
            for block in range(self.blocks):  # Any further blocks vanish, with a neighbour's sign.
                number = min(bisect_left(ends, block), count - 1)
                n, e = chosen[number] if block in ends else kinds[0]
                terms[chance.pick(self.slots_of(block))] = sign[number] * n, e
            yield labelled("range/across/blocks", self.build(terms))

    def addend_bits(self) -> Attempts:
        """Yield each NaN payload bit of the addend, and each bit of a subnormal one alone."""
        chance, c = self.chance, self.codes("c")
        tiny = [c.near(chance.sign(), binade) for binade in chance.spread(c.low, c.normal, 130)]
        for code in chance.shuffled(c.nans + tiny):
            label = "operand/bits/c" if code in tiny else "special/nan/c"
            yield label, self.words({}, {}, code)

    def addends(self) -> Attempts:
        """Yield each kind of addend with each kind of sum, and then each binade of it."""
        chance, a, c = self.chance, self.factors.a, self.codes("c")
        sums: list[tuple[str, int | None]] = [("zeros", None), ("number", a.one), *a.specials[:3]]
        for (name, code), (kind, term) in chance.cross(c.landmarks + c.specials, sums):
            slot = chance.between(0, self.length - 1)
            pairs = {} if term is None else {slot: self.with_partner(0, term, 0, chance.flip())}
            yield f"{class_of(name, kind)}/c_{name}+{kind}", self.shown(pairs, 0, code)
        for rank, negative in chance.cross(c.ranks(chance, 1024), c.signs):
            yield "operand/code/c", self.words({}, {}, c.code(rank, negative))

    def tensor_scales(self) -> Attempts:
        """Yield each kind of tensor scale, and roundings of the output that come from them."""
        chance, g = self.chance, self.codes("ga")
        one = {0: (self.factors.a.one, self.factors.b.one)}
        for (x, first), (y, second) in combinations(
            [*g.landmarks, *g.specials[:3], ("one", g.one)], 2
        ):
            scales = dict(zip(("ga", "gb")[:: chance.sign()], ([first], [second]), strict=True))
            yield (
                f"{class_of(x, y)}/tensor_{x}+{y}",
                self.shown(one | self.ordinary_pairs(), 0) | scales,
            )
        probes = Probes(chance, self.output.format, lambda _: g.precision - 1)
        for probe in chance.sample([*probes.ends(), *probes.stickies([0])], 400):
            first = g.near(probe.n, -probe.n.bit_length(), probe.nudge)
            second = g.near(1, probe.e + probe.n.bit_length())
            scales = dict(zip(("ga", "gb")[:: chance.sign()], ([first], [second]), strict=True))
            yield f"tensor/{probe.label}", self.words(one, {0: 0}) | scales
        for _ in range(1000):
            label, words = self._under_scales(
                (chance.pick(self._scale_codes), chance.pick(self._scale_codes)), "tensor/any", 4
            )
            yield label, words | {name: [g.ordinary(chance)] for name in ("ga", "gb")}
