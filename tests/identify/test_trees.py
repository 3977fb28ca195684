from random import Random

import pytest

from mxref.identify.trees import read_tree
from tests.identify.benchmark import Draw


def leaves_of(tree):
    return {tree} if isinstance(tree, int) else set().union(*map(leaves_of, tree))


def nodes_of(tree):
    if isinstance(tree, int):
        return set()
    return {frozenset(leaves_of(tree))}.union(*map(nodes_of, tree))


def by_rounding(nodes, i, j, k):
    """Big, minus big and small: small is lost if some sum holds it and just one of the others."""
    return not any(k in node and (i in node) != (j in node) for node in nodes)


def by_overflow(nodes, i, j, k):
    """Big, big and minus big: the sum overflows if some node holds just the first two."""
    return any(i in node and j in node and k not in node for node in nodes)


@pytest.mark.parametrize("mask", [by_rounding, by_overflow])
@pytest.mark.parametrize("seed", range(8))
def test_any_tree_is_read_in_few_batches(seed, mask):
    leaves = (3, 5, 16, 32)[seed % 4]
    nodes, batches = nodes_of(Draw(seed).tree(leaves)), []

    def answer(triples):
        batches.append(triples)
        return [mask(nodes, *triple) for triple in triples]

    assert nodes_of(read_tree(leaves, answer, Random(seed))) == nodes
    assert len(batches) <= 3


def test_answers_that_no_tree_gives():
    random = Random(0)
    assert read_tree(12, lambda triples: [random.random() < 0.5 for _ in triples], random) is None
