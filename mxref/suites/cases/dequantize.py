"""Directed cases for dequantize."""

from collections.abc import Iterable, Iterator
from itertools import repeat

from mxref.suites.cases.codes import clamped, lead
from mxref.suites.cases.family import Attempts, Family
from mxref.suites.cases.generic import PortCases
from mxref.suites.cases.probes import PLACES, Probe, Probes, deal
from mxref.suites.operations.base import Words


class DequantizeCases(PortCases):
    """Every element in every lane, under every scale and most of all those that round it."""

    def families(self) -> Iterator[Family]:
        element, size = self.codes("p"), self.config.block_size
        codes = [
            element.code(rank, negative)
            for rank in element.ranks(self.chance)
            for negative in element.signs
        ]
        codes = list(dict.fromkeys(codes + [c for _, c in element.landmarks + element.specials]))
        codes = self.chance.shuffled(codes)
        yield Family(self.each_lane(codes), len(codes))
        yield Family(self.each_pair(codes), 256, 4)
        yield Family(self.range_ends(codes), 128, 8)
        yield Family(self.special_scales(codes), 4 * -(-len(codes) // size))
        probes = Probes(self.chance, self.config.output, lambda _: element.precision - 1)
        if element.precision > 8:  # Otherwise every element has been tried.
            yield Family(self.aimed("sticky/output", probes.stickies([0])), 100, 2)
            yield Family(self.aimed("range/ends", probes.ends()), 200, 2)
            for place in PLACES:
                yield Family(self.aimed(f"round/{place}", probes.everywhere(place)), 40)
        for port in self.ports[2:]:
            yield Family(self.each_field(port), 24)
            yield Family(self.each_code(port), 100, 2)
            yield Family(self.crossed(self.ports[0], port), 40)

    def _block(self, scale: int, codes: list[int], first: int) -> Words:
        size = self.config.block_size
        return {"scale": [scale], "p": [codes[(first + lane) % len(codes)] for lane in range(size)]}

    def _roomy_binade(self) -> int:
        element, scale, output = self.codes("p"), self.codes("scale"), self.codes("y")
        high = max(min(scale.top, output.top - element.top - 1), scale.normal)
        return self.chance.between(clamped(output.normal - element.low, scale.normal, high), high)

    def each_lane(self, codes: list[int]) -> Attempts:
        for first, _ in self.chance.cross(range(len(codes)), range(2)):
            scale = self.codes("scale").in_binade(self.chance, self._roomy_binade())
            yield "operand/each_lane", self._block(scale, codes, first)

    def each_pair(self, codes: list[int]) -> Attempts:
        scale, firsts = self.codes("scale"), range(0, len(codes), self.config.block_size)
        for rank, first, negative in self.chance.cross(
            scale.ranks(self.chance), firsts, scale.signs
        ):
            yield "scale/code", self._block(scale.code(rank, negative), codes, first)

    def range_ends(self, codes: list[int]) -> Attempts:
        """Yield every element in every lane, at the scales that push some out of the range."""
        element, scale, output = self.codes("p"), self.codes("scale"), self.codes("y")
        spans = {
            "underflow": (output.low - element.top - 2, output.normal - element.low),
            "overflow": (output.top - element.top, output.top - element.low + 1),
        }
        binades = [
            (name, binade)
            for name, (low, high) in spans.items()
            for binade in self.chance.spread(max(low, scale.low), min(high, scale.top), 64)
        ]
        for (name, binade), first in self.chance.cross(binades, range(len(codes))):
            yield f"{name}/output", self._block(scale.in_binade(self.chance, binade), codes, first)

    def special_scales(self, codes: list[int]) -> Attempts:
        scale, firsts = self.codes("scale"), range(0, len(codes), self.config.block_size)
        for (name, code), first in self.chance.cross(scale.landmarks + scale.specials, firsts):
            yield f"scale/{name}", self._block(code, codes, first)
        element = self.codes("p")
        for (name, code), (_, lane) in self.chance.cross(
            scale.specials, element.landmarks + element.specials
        ):
            yield f"scale/{name}", self._block(code, [lane], 0)

    def aimed(self, label: str, probes: Iterable[Probe]) -> Attempts:
        """Yield probes as elements. One too far from the first of its block keeps only its bits."""
        element, scale = self.codes("p"), self.codes("scale")
        for hand in deal(probes, self.config.block_size, repeat(-1)):
            chosen = list(filter(None, hand))
            first = lead((chosen[0].n, chosen[0].e))
            low, high = max(first - element.top, scale.low), min(first - element.normal, scale.top)
            shift = clamped(self.chance.between(-8, 8), low, high)
            lanes = []
            for _, n, e, nudge, _ in chosen:
                fits = element.normal <= lead((n, e)) - shift <= element.top
                exponent = e if fits else first + 1 - n.bit_length()
                lanes.append(element.near(n, exponent - shift, nudge))
            yield label, {"scale": [scale.near(1, shift)], "p": lanes}
