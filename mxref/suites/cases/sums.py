"""Directed cases for the additions of a dot product, aimed at each unrounded sum."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Final, NamedTuple

from mxref.scalar.floats import FloatFormat
from mxref.scalar.formats import FixedFormat
from mxref.suites.cases.chance import SIGNS
from mxref.suites.cases.codes import Dyadic, codes_of, lead, plus, reduced
from mxref.suites.cases.family import Attempts, Case, Family
from mxref.suites.cases.nodes import Node, Slots, adding_nodes, output_node
from mxref.suites.cases.probes import STICKY_PLACES, tail
from mxref.suites.cases.terms import TermCases
from mxref.suites.operations.base import Words

_TRIES: Final = 8
_NEAR: Final = (
    ("tie", 0),
    ("tie", 1),
    ("above_tie", 0),
    ("below_tie", 1),
    ("above_exact", 1),
)


class Site(NamedTuple):
    """One input of a rounding, `focus`, and the slots of its other inputs.

    `later` are the slots that are added afterwards, and `block` holds them all, if one does.
    """

    node: Node
    focus: Slots
    others: Slots
    later: Slots
    block: int | None


class SumCases(TermCases):
    """A target is written as a few products, placed so that they first meet at one rounding."""

    def _sites(self, nodes: Sequence[Node]) -> list[Site]:
        sites = []
        for node in nodes:
            slots = node.slots
            block = (
                slots[0] // self.size
                if min(slots) // self.size == max(slots) // self.size
                else None
            )
            reach = (
                range(self.length + bool(self.addend)) if block is None else self.slots_of(block)
            )
            later = tuple(sorted(set(reach) - set(slots)))
            children = node.children[1:] if len(node.children) == 2 else node.children
            for child in self.chance.sample(children, (1 << 22) // len(slots) + 1):
                inside = set(child)
                others = tuple(slot for slot in slots if slot not in inside)
                sites.append(Site(node, child, others, later, block))
        return sites

    @cached_property
    def _nodes(self) -> list[Node]:
        return adding_nodes(self.config, self.length, self.size, bool(self.addend))

    @cached_property
    def _block_sites(self) -> list[Site]:
        return self._sites([output_node(self.config, self.slots_of(n)) for n in range(self.blocks)])

    @cached_property
    def _whole_sites(self) -> list[Site]:
        return self._sites([output_node(self.config, range(self.length + bool(self.addend)))])

    def sum_families(self) -> Iterator[Family]:
        sites = self._sites(self._nodes)
        groups = [
            [site for site in sites if site.node.stage == x] for x in ("sum", "group", "across")
        ]
        groups.append(self._block_sites)
        if self.blocks > 1 and self.config.across_blocks != "output":
            groups.append(self._whole_sites)
        if self.addend:
            every = tuple(range(self.length))
            node = self._whole_sites[0].node._replace(
                stage="addend", children=(every, (self.length,))
            )
            groups.append(self._sites([node]))
        for group in filter(None, groups):
            # A sum that the accumulator has rounded as finely leaves the output nothing to do.
            is_idle = group is self._block_sites and self._hides_output(sites)
            yield Family(
                self.ties(group), 8 if is_idle else 4 * len(group) + 16, 1 + 2 * (not is_idle)
            )
            yield Family(self.stickies(group), 100 if is_idle else 200, 1 if is_idle else 8)
            yield Family(self.range_ends(group), 200, 3)
            yield Family(self.each_binade(group), 40, 2)
        yield Family(self.gaps(self._block_sites), 160, 8)
        yield Family(self.cancellations(sites or self._block_sites), 100, 3)
        yield Family(self.swallowed(), 2 * self.length, 3)
        yield Family(self.dense(), 60, 3)
        if self.blocks > 1 or self.addend:
            across = [site for site in sites if site.block is None and len(site.node.children) == 2]
            yield Family(self.gaps(across or self._whole_sites), 200, 4)
        if self.addend:
            yield Family(self.gaps(groups[-1]), 200, 4)
            yield Family(self.cancellations(groups[-1]), 60, 2)

    def _hides_output(self, sites: list[Site]) -> bool:
        fmt = sites[0].node.format if sites else None
        is_float = isinstance(fmt, FloatFormat) and not self.output.is_fixed
        return is_float and sites[0].node.format.significant_bits <= self.output.precision

    def _range(self, site: Site) -> tuple[int, int]:
        """Return the lowest bit and the highest binade that a sum can have at a site."""
        low, top = self.window
        if top == self.factors.top:
            top = lead(
                (self.factors.largest[0] * max(len(site.others) - 3, 1), self.factors.largest[1])
            )
        if not site.node.is_scaled:
            return low, top
        low, top = low + self.shifts[0], top + self.shifts[1]
        if self.addend and site.block is None:
            return min(low, self.addend.low), max(top, self.addend.top)
        return low, top

    def _span(self, site: Site) -> int:
        """Return how far below its leading bit a sum can have another."""
        low, top = self._range(site)
        if site.block is None or not site.node.is_scaled:
            return top - low
        return top - low - (self.shifts[1] - self.shifts[0])

    def _depth(self, site: Site) -> int:
        """Return the greatest distance of a sticky bit below the last kept bit."""
        fmt = site.node.format
        if isinstance(fmt, FixedFormat):
            return min(self._span(site), -fmt.fraction_bits - self._range(site)[0], 200)
        return min(self._span(site) - fmt.significant_bits + 1, 2 * fmt.significant_bits + 80)

    def _binade(self, site: Site, distance: int) -> int:
        """Return a binade in which a sum has room for a bit at this distance."""
        fmt, (low, top) = site.node.format, self._range(site)
        easy = self.window[1] + self.shifts[1] * site.node.is_scaled
        if isinstance(fmt, FixedFormat):
            low, width = -fmt.fraction_bits, self.window[1] - self.window[0]
            easy = min(easy, low - distance + width) if site.block is not None else easy
        else:
            low += fmt.significant_bits - 1 + distance
        for codes in (codes_of(fmt) if fmt.bounded else None, site.node.is_scaled and self.output):
            if codes and max(low, codes.normal) <= min(top, codes.top - 1):
                low, top = max(low, codes.normal), min(top, codes.top - 1)
        return self.chance.between(low, max(low, min(top, easy)))

    def _steps(self, site: Site, binade: int, parity: int) -> tuple[int, int]:
        """Return a value of a binade that few products add up to: its steps, and their exponent."""
        step = site.node.format.step_exponent(binade) or 0
        if binade <= step:
            return int(binade == step), step
        head = self.factors.significand(min(binade - step, 8))
        steps = head << (binade - step + 1 - head.bit_length())
        return steps | parity | self.chance.pick((0, 0, 2)) * (binade - step > 1), step

    def aim(self, site: Site, steps: int, step: int, rest: Dyadic, negative: bool) -> Words | None:
        """Return a case whose unrounded sum at `site` is ``(steps + rest) * 2**step``."""
        sign = -1 if negative else 1
        for _ in range(_TRIES):
            # The last few steps may come with the big part or with the small one.
            moved = self.chance.pick((0, steps & 1, steps & 3, -1, steps & 3 | -4)) * (steps > 3)
            n, e = plus((moved, 0), rest)
            big, small = reduced(sign * (steps - moved), step), reduced(sign * n, e + step)
            if words := self.meet(site, big, small):
                return words
        return None

    def meet(self, site: Site, big: Dyadic, small: Dyadic, reveal: bool = False) -> Words | None:
        """Return a case in which `big` and `small` are first added at `site`.

        If it can, a later term may take the top of `big` away, to leave the rest in plain view.
        """
        chance, (low, top) = self.chance, self.window
        parts = [x for x in (big, small) if x[0]]
        if not parts:
            return None
        highest, lowest = max(map(lead, parts)), min(e for _, e in parts)
        shift, ceiling, after = None, None, 0
        if not site.node.is_scaled:
            shift = after = self.roomy_shift(highest + 1, lowest)
        elif site.block is not None or self.shifts[0] == self.shifts[1]:
            most = min(lowest - low, self.shifts[1]) if site.block is not None else self.shifts[1]
            shift = chance.between(min(max(highest - top, self.shifts[0]), most), most)
        if shift is not None:
            n, e = self.factors.largest if top == self.factors.top else (1, top)
            ceiling = n, e + shift
        big, small = (big[0], big[1] + after), (small[0], small[1] + after)
        is_binary = len(site.node.children) == 2
        first, second = (site.others, site.focus)[:: chance.sign() if is_binary else 1]
        heads = self._parts(big, first, ceiling)
        tails = self._parts(small, second if is_binary else site.node.slots, ceiling)
        if heads is None or tails is None:
            return None
        terms = self._place(heads, first, False) if is_binary else self._scatter(site, heads, tails)
        if terms is None:
            return None
        terms |= self._place(tails, second, False) if is_binary else {}
        is_coarse = self.output.precision < site.node.format.significant_bits
        if heads and (reveal or is_coarse or chance.flip()):
            free = site.later or tuple(x for x in site.node.slots if x not in terms) * reveal
            undone = [(-n, e) for n, e in heads if lead((n, e)) > highest + after - 8]
            if len(undone) <= len(free) and self.factors.can_negate:
                terms |= self._place(undone, free, chance.flip())
        return self.build(terms, shift)

    def _parts(self, x: Dyadic, slots: Slots, ceiling: Dyadic | None) -> list[Dyadic] | None:
        if slots == (self.length,):
            return [x] if x[0] else []
        return self.factors.split(x, len(slots), ceiling)

    def _place(self, parts: list[Dyadic], slots: Slots, at_once: bool) -> dict[int, Dyadic]:
        if at_once:
            return dict(zip(slots, parts, strict=False))
        chosen = (
            [self.chance.pick(slots)] if len(parts) == 1 else self.chance.sample(slots, len(parts))
        )
        return dict(zip(sorted(chosen), parts, strict=True))

    def _scatter(
        self, site: Site, heads: list[Dyadic], tails: list[Dyadic]
    ) -> dict[int, Dyadic] | None:
        """Place the parts of a sum of many inputs: the least in focus, and the rest anywhere."""
        chance, parts = self.chance, heads + tails
        if len(parts) > len(site.others) + 1:
            return None
        focus = chance.pick(site.focus)
        slots = chance.sample(site.others, len(parts) - 1)
        if site.block is None and heads and tails and chance.word() % 4:
            # Parts that are far apart need scales of their own.
            away = [x for x in site.others if x // self.size != focus // self.size]
            near = [x for x in site.others if x // self.size == focus // self.size]
            if len(away) >= len(heads) and len(near) >= len(tails) - 1:
                slots = chance.sample(away, len(heads)) + chance.sample(near, len(tails) - 1)
        return dict(zip([*slots, focus], parts, strict=True))

    def _probe(
        self, site: Site, place: str, parity: int, distance: int, negative: bool
    ) -> Words | None:
        for _ in range(2):
            steps, step = self._steps(site, self._binade(site, distance), parity)
            if words := self.aim(site, steps, step, tail(place, distance), negative):
                return words
        return None

    @staticmethod
    def _case(label: str, words: Words | None) -> Case | None:
        return (label, words) if words else None

    def ties(self, sites: list[Site]) -> Attempts:
        """Yield a tie of each parity and sign at every site, and then its neighbours."""
        sites = [site for site in sites if self._depth(site) >= 1]
        for places in (_NEAR[:2], (*_NEAR[2:], ("carry", 1), ("exact", 1)), _NEAR[:2]):
            for site, (place, parity), negative in self.chance.cross(sites, places, SIGNS):
                distance = 1 if place == "tie" else 2
                if place == "carry":
                    binade = self._binade(site, 1)
                    step = site.node.format.step_exponent(binade) or 0
                    steps = (2 << max(binade - step, 0)) - 1
                    words = self.aim(site, steps, step, (1, -1), negative)
                else:
                    words = self._probe(site, place, parity, distance, negative)
                name = "carry" if place == "carry" else "round"
                yield self._case(f"{name}/{site.node.stage}/{place}", words)

    def stickies(self, sites: list[Site]) -> Attempts:
        """Yield a lone bit at each distance, and then at each distance at every site."""
        chance, depths = self.chance, [self._depth(site) for site in sites]
        distances = chance.spread(2, max(depths), 130)
        able = {
            d: [s for s, most in zip(sites, depths, strict=True) if most >= d] for d in distances
        }
        once = (
            (chance.pick(able[distance]), distance, place, negative)
            for distance, place, negative in chance.cross(distances, STICKY_PLACES[:3], SIGNS)
        )
        for choices in (once, chance.cross(sites, distances, STICKY_PLACES, SIGNS)):
            for site, distance, (place, parity), negative in choices:
                words = None
                for _ in range(4 if choices is once else 1):
                    if not words and self._depth(site) >= distance:
                        words = self._probe(site, place, parity, distance, negative)
                    site = chance.pick(able[distance])
                yield self._case(f"sticky/{site.node.stage}/{place}/d={distance}", words)

    def _reaching(self, sites: list[Site], binade: int) -> list[Site]:
        return [s for s in sites if self._range(s)[0] <= binade <= self._range(s)[1]]

    def range_ends(self, sites: list[Site]) -> Attempts:
        """Yield sums around zero, the least normal value and the largest, and far beyond."""
        fmt, chance = sites[0].node.format, self.chance
        if not fmt.bounded:
            return
        codes, stage = codes_of(fmt), sites[0].node.stage
        ranks = sorted({0, *codes.end_ranks, codes.max_rank + 1, codes.max_rank + 2})
        room = (
            self.factors.top + self.length.bit_length() + self.shifts[1] * sites[0].node.is_scaled
        )
        floor = min(self._range(site)[0] for site in sites)
        ranks = [
            r for r in ranks if floor <= lead(plus(codes.magnitude(r), (1, codes.low))) <= room
        ]
        places = ("tie", "exact", "above_tie", "below_tie", "above_exact")
        for rank, place, negative, _ in chance.cross(ranks, places, SIGNS, range(8)):
            (steps, step), words = codes.magnitude(rank), None
            for attempt in range(6):
                site = chance.pick(sites)
                spare = min(self._span(site) - steps.bit_length(), 40) if attempt < 2 else 2
                rest = tail(place, chance.between(2, max(spare, 2)))
                words = words or self.aim(site, steps, step, rest, negative)
            end = "min" if rank < 4 else "max" if rank > codes.max_rank - 4 else "min_normal"
            yield self._case(f"range/{stage}/{end}/{place}", words)

    def each_binade(self, sites: list[Site]) -> Attempts:
        """Yield roundings in each binade, most of all where a subnormal keeps fewer bits."""
        fmt, chance = sites[0].node.format, self.chance
        if not fmt.bounded:
            return
        codes, stage = codes_of(fmt), sites[0].node.stage
        low, top = max(map(self._range, sites), key=lambda ends: ends[1] - ends[0])
        tiny = chance.spread(max(codes.low - 3, low), min(codes.normal, top), 64)
        every = chance.spread(max(codes.low - 70, low), min(codes.top + 70, top), 420)
        for binades, places in ((tiny, _NEAR[:4]), (every, _NEAR)):
            for binade, (place, parity), negative in chance.cross(binades, places, SIGNS):
                site = chance.pick(sites)
                steps, step = self._steps(site, binade, parity)
                spare = min(self._span(site) - steps.bit_length(), step - low, 64)
                if binade < step - 1:
                    words = self.meet(site, ((-1) ** negative, binade), (0, 0))
                elif spare >= 2 - (place == "tie"):
                    rest = tail(place, chance.between(2, max(spare, 2)))
                    words = self.aim(site, steps, step, rest, negative)
                else:
                    words = self.aim(site, steps >> 2 << 2 or steps, step, (0, 0), negative)
                name = "underflow" if binade < codes.normal else "binade"
                yield self._case(f"{'overflow' if binade > codes.top else name}/{stage}", words)

    def _top_for(self, site: Site, below: int) -> int:
        """Return a binade for one product, with room for a bit this far below its leading one."""
        (low, top), output = self.window, self.output
        if site.node.is_scaled:
            low, top = low + self.shifts[0], top + self.shifts[1]
            if self.addend and site.block is None and low + below > top:
                low, top = min(low, self.addend.low), max(top, self.addend.top)
            top = max(min(top, output.top - 1), min(low + below, top))
            low = max(low, min(output.normal, top - below))
        return self.chance.between(min(low + below, top), top)

    def gaps(self, sites: list[Site]) -> Attempts:
        """Yield two terms at each distance apart, at every site, alone and with the big one undone."""
        chance, factors = self.chance, self.factors
        widest = self.window[1] - self.window[0]
        if sites[0].block is None or sites[-1].block is None:
            widest = min(max(map(self._span, sites)), self.output.top - self.output.low + 8)
        gaps = sorted({*chance.spread(0, min(widest, 80), 81), *chance.spread(0, widest, 140)})
        first = ((chance.pick(sites), *rest) for rest in chance.cross(gaps, SIGNS, SIGNS))
        later = ((s, g, o, r) for g, s, r, o in chance.cross(gaps, sites, SIGNS, SIGNS))
        for choices in (first, later):
            for site, gap, opposite, reveal in choices:
                words = None
                for _ in range(4):
                    big, small = factors.significand(16), factors.significand(widest - gap + 1)
                    top, sign = (
                        self._top_for(site, max(gap + small.bit_length(), big.bit_length()) - 1),
                        chance.sign(),
                    )
                    one = sign * big, top + 1 - big.bit_length()
                    other = (
                        (-sign if opposite else sign) * small,
                        top - gap + 1 - small.bit_length(),
                    )
                    if words := self.meet(site, one, other, reveal):
                        break
                yield self._case(f"align/gap={gap}", words)

    def cancellations(self, sites: list[Site]) -> Attempts:
        """Yield sums that lose each number of leading bits, or all of them."""
        chance, factors = self.chance, self.factors
        deepest = min(max(map(self._span, sites)), self.window[1] - self.window[0], 130)
        for depth, site, negative in chance.cross(range(deepest + 1), sites, SIGNS):
            words, sign = None, -1 if negative else 1
            for _ in range(_TRIES):
                big, left = factors.significand(16), factors.significand(deepest - depth + 1)
                top = self._top_for(site, max(depth + left.bit_length(), big.bit_length()) - 1)
                one = sign * big, top + 1 - big.bit_length()
                rest = chance.sign() * left * bool(depth), top - depth + 1 - left.bit_length()
                if words := self.meet(site, reduced(*plus(one, rest)), (-one[0], one[1])):
                    break
                site = chance.pick(sites)
            yield self._case(f"cancel/depth={depth}" if depth else "cancel/to_zero", words)

    def swallowed(self) -> Attempts:
        """Yield a huge term and its negative in each two slots, with small terms in the others.

        The result is the sum of the small terms that were not added to the huge one, which
        tells any two orders of addition apart.
        """
        chance, (low, top), slots = self.chance, self.window, range(self.length)
        if self.length < 2 or not self.factors.can_negate:
            return
        precision = self._nodes[0].format.significant_bits if self._nodes else top - low
        for distances in ([1], slots[2:]):
            for distance, slot in chance.cross(distances, slots):
                tiny = max(top - precision - chance.between(1, self.length.bit_length() + 3), low)
                shift, sign = self.roomy_shift(top + 1, low), chance.sign()
                widths = range(min(tiny - low + 1, 3) if chance.flip() else 1)
                odds = [self.factors.significand(len(widths)) for _ in slots]
                terms = {
                    n: (odd, tiny + shift + 1 - odd.bit_length()) for n, odd in enumerate(odds)
                }
                terms[slot] = sign, top + shift
                terms[(slot + distance) % self.length] = -sign, top + shift
                yield self._case("order/swallowed", self.build(terms, shift))

    def dense(self) -> Attempts:
        """Yield sums that round at nearly every step, whose large terms cancel in the end."""
        chance, factors, (low, top) = self.chance, self.factors, self.window
        for _ in range(1500 if factors.can_negate else 0):
            shift, slots = self.roomy_shift(top + 4, low), chance.shuffled(range(self.length))
            paired, terms = 2 * chance.between(0, self.length // 3), {}
            ceiling = chance.between(low, top)
            for number, slot in enumerate(slots):
                if number < paired and number % 2:
                    n, e = terms[slots[number - 1]]
                    terms[slot] = -n, e
                    continue
                least, most = (max(top - 6, low), top) if number < paired else (low, ceiling)
                binade = chance.between(max(least, most - 30), most)
                odd = factors.significand(binade - low + 1 if binade < top else 1)
                terms[slot] = chance.sign() * odd, binade + shift + 1 - odd.bit_length()
            yield self._case("order/dense", self.build(terms, shift))
