"""Three terms whose sum shows which two of them were added first."""

from dataclasses import dataclass
from itertools import combinations

from mxref.errors import MxrefError
from mxref.identify.evidence import Hypothesis, value_of
from mxref.identify.readings import Readings
from mxref.identify.terms import Factors, Terms
from mxref.identify.trees import Triple
from mxref.scalar.modes import STOCHASTIC
from mxref.scalar.real import NAN
from mxref.suites.operations import make_operation
from mxref.suites.operations.base import Words


@dataclass(frozen=True)
class Mask:
    """The result is `code` only if the first two products meet before the third joins them."""

    terms: Terms
    products: tuple[Factors, Factors, Factors]
    scale: Factors
    code: int = 0

    def case(self, positions: Triple) -> Words:
        placed = dict(zip(positions, self.products, strict=True))
        return self.terms.case(placed, [self.scale] * self.terms.blocks)


def has_other_order(best: Hypothesis, terms: Terms) -> bool:
    """Say whether a hypothesis often errs on three terms of which two cancel."""
    losses = [
        bool(best.loss(number))
        for number in best.evidence.distinct()
        if (case := terms.observe(best.evidence, number))
        and len(case.products) == 3
        and any(x == -y for x, y in combinations(case.terms, 2))
    ]
    return sum(losses) > len(losses) // 100


def find_mask(terms: Terms, readings: Readings, best: Hypothesis) -> Mask | None:
    """Return a mask that works in the accumulator of `best`, by rounding or else by overflow."""
    known = best.operation.config.to_dict()
    settled = {name: "ties_even" for name in known if known[name] in STOCHASTIC}
    try:
        config = best.operation.config.replace(order="sequential", lanes=1, **settled)
        chain = make_operation(best.operation.name, config, **best.operation.options)
    except MxrefError:
        return None
    low, high = readings.products
    tops = [terms.product(top) for top in (high - 1, high)]
    tops.append(Factors(terms.elements[0].max, terms.elements[1].max))
    triples = [(big, -big, terms.product(small)) for small in (low + 1, low) for big in tops]
    triples += [(big, big, -big) for big in tops]
    for products in triples:
        for scale in map(terms.scaling, (0, readings.scaled.low - low, -high)):
            mask = Mask(terms, products, scale)
            try:
                first, *others = (
                    chain.evaluate(chain.join(mask.case(positions)))[0]
                    for positions in ((0, 1, 2), (0, 2, 1), (1, 2, 0))
                )
            except MxrefError:
                continue
            if first not in others and value_of(terms.output, first) is not NAN:
                return Mask(terms, products, scale, first)
    return None
