"""Directed cases that need only the ports, so that any operation has some."""

from collections.abc import Iterator
from itertools import chain, combinations

from mxref.suites.cases.family import Attempts, Case, Family, Subject
from mxref.suites.operations.base import Words
from mxref.suites.ports import Port


class PortCases(Subject):
    """Codes of every class in every field, among ordinary neighbours."""

    @property
    def ports(self) -> list[Port]:
        return [port for port in self.operation.inputs if port.is_numeric]

    def families(self) -> Iterator[Family]:
        for port in self.ports:
            codes = self.codes(port.name)
            named = codes.landmarks + codes.specials
            yield Family(self.each_field(port), port.count * len(named))
            yield Family(self.each_code(port), 2 * min(codes.max_rank, 256) + 2)
            yield Family(self.each_bit(port), min(codes.width, 64))
        for first, second in combinations(self.ports, 2):
            yield Family(self.crossed(first, second), 160, 2)

    def ordinary(self) -> Words:
        return {
            port.name: [self.codes(port.name).ordinary(self.chance) for _ in range(port.count)]
            for port in self.ports
        }

    def _with(self, port: Port, lane: int | None, code: int) -> Words:
        words = self.ordinary()
        words[port.name][self.chance.between(0, port.count - 1) if lane is None else lane] = code
        return words

    def each_field(self, port: Port) -> Attempts:
        codes = self.codes(port.name)
        for lane, (name, code) in self.chance.cross(
            range(port.count), codes.landmarks + codes.specials
        ):
            yield f"{class_of(name)}/{name}/{port.name}", self._with(port, lane, code)

    def each_code(self, port: Port) -> Attempts:
        codes = self.codes(port.name)
        limit = 2048 if len(self.ports) == 1 and port.count == 1 else 256
        for rank, negative in self.chance.cross(codes.ranks(self.chance, limit), codes.signs):
            yield f"operand/code/{port.name}", self._with(port, None, codes.code(rank, negative))

    def each_bit(self, port: Port) -> Attempts:
        """Yield every NaN payload bit, and fractions that are one bit or a run of ones."""
        codes, chance = self.codes(port.name), self.chance
        for code in codes.nans:
            yield f"special/nan/{port.name}", self._with(port, None, code)
        bases = dict.fromkeys([0, codes.rank(1, codes.unit)[0]])
        for bit, base, shape in chance.cross(
            chance.spread(0, codes.fraction_bits - 1, 130), bases, range(3)
        ):
            fraction = (1 << bit, (2 << bit) - 1, (1 << codes.fraction_bits) - (1 << bit))[shape]
            code = codes.code(base | fraction, chance.flip())
            yield f"operand/bits/{port.name}", self._with(port, None, code)

    def crossed(self, first: Port, second: Port) -> Attempts:
        x, y = self.codes(first.name), self.codes(second.name)
        # Zeros and specials have rules for each pair of them, so those pairs come first.
        ruled = (codes.zeros + codes.specials for codes in (x, y))
        every = self.chance.cross(x.landmarks + x.specials, y.landmarks + y.specials)
        for one, other in chain(self.chance.cross(*ruled), every):
            lane = self.chance.between(0, first.count - 1)
            words = self._with(first, lane, one[1])
            words[second.name][lane * second.count // first.count] = other[1]
            yield f"{class_of(one[0], other[0])}/{one[0]}+{other[0]}", words

    def sequences(self) -> Iterator[Case]:
        """Yield a run whose order matters: each extreme, then cases that it could spoil."""
        quiet = self.ordinary()
        zeros = {port.name: [self.codes(port.name).zero] * port.count for port in self.ports}
        yield from [("sequence/repeat", quiet)] * 2
        for port in self.ports:
            codes = self.codes(port.name)
            ends = [("max", codes.code(codes.max_rank, negative)) for negative in codes.signs]
            ends += [("min", codes.code(1)), ("zero", codes.code(0, True))]
            yield (
                f"sequence/only_{port.name}_changes",
                quiet | {port.name: self.ordinary()[port.name]},
            )
            for name, code in ends + codes.specials[:3]:
                loud = f"sequence/{name}/{port.name}", quiet | {port.name: [code] * port.count}
                yield from (loud, (f"sequence/after_{name}", quiet))
                yield from (loud, (f"sequence/zeros_after_{name}", zeros))


def class_of(*names: str) -> str:
    """Return the first part of a label, for a case about codes with these names."""
    return "special" if "nan" in names or "inf" in names else "operand"
