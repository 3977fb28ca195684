"""The summation tree, from sums of three terms that show which two met first."""

from collections.abc import Callable, Iterator, Sequence
from itertools import combinations
from random import Random
from typing import Final, TypeAlias

Triple: TypeAlias = tuple[int, int, int]
"""The question: are the first two terms added together before the third joins either?

If all three meet in one step, the answer may be yes or no, but it is the same for every pair.
"""

Tree: TypeAlias = int | list["Tree"]

_QUESTIONS_AT_ONCE: Final = 6000
_BATCHES: Final = 4
"""Allowed for any tree. One of over 32 leaves gets one more for each doubling."""


class _Unasked(Exception):  # noqa: N818
    """The tree below some node takes more questions."""


def read_tree(
    leaves: int, answer: Callable[[list[Triple]], Sequence[bool]], random: Random
) -> Tree | None:
    """Return the tree that gives these answers; None if there is none.

    Asking about one leaf and every pair sorts the others into the subtrees that hang from its
    path to the root. The subtrees are then read in the same way, all in one batch.

    >>> meets = lambda i, j: (i ^ j).bit_length()  # The level at which a pairwise sum joins them.
    >>> read_tree(4, lambda asked: [meets(i, j) < meets(i, k) for i, j, k in asked], Random(0))
    [[0, 1], [2, 3]]
    """
    reader = _Reader(random.sample(range(leaves), leaves))
    for _ in range(_BATCHES + ((leaves - 1) // 32).bit_length()):
        try:
            return reader.attempt()
        except _Unasked:
            questions = reader.questions()
            reader.answers.update(zip(questions, answer(questions), strict=True))
    try:
        return reader.attempt()
    except _Unasked:
        return None


class _Reader:
    def __init__(self, leaves: list[int]) -> None:
        self.leaves = leaves
        self.answers: dict[Triple, bool] = {}
        self.open: list[list[int]] = []
        self.is_tree = True

    def attempt(self) -> Tree | None:
        self.open = []
        tree = self._subtree(self.leaves)
        if self.is_tree and self.open:
            raise _Unasked
        return tree if self.is_tree else None

    def questions(self) -> list[Triple]:
        """Return the questions about as many leaves of each open subtree as can be afforded."""
        asked: dict[Triple, None] = {}
        for leaves in self.open:
            per_pivot = 3 * len(leaves) ** 2 // 2
            for pivot in leaves[: max(1, _QUESTIONS_AT_ONCE // len(self.open) // per_pivot)]:
                asked |= dict.fromkeys(_triples_with(pivot, leaves))
        return [triple for triple in asked if triple not in self.answers]

    def _subtree(self, leaves: list[int]) -> Tree:
        if len(leaves) < 3:
            return leaves[0] if len(leaves) == 1 else [*sorted(leaves)]
        pivot, *others = leaves
        if any(triple not in self.answers for triple in _triples_with(pivot, leaves)):
            self.open.append(leaves)
            return pivot

        def meets_first(j: int, k: int) -> bool:
            return self.answers[_triple(pivot, j, k)]

        # The height at which a leaf joins the pivot, as the number of leaves that did so earlier.
        heights = {
            k: sum(meets_first(j, k) and not meets_first(k, j) for j in others if j != k)
            for k in others
        }
        tree: Tree = pivot
        joined = 0
        for height in sorted(set(heights.values())):
            level = [leaf for leaf in others if heights[leaf] == height]
            self.is_tree &= height == joined
            joined += len(level)
            first_of = {leaf: leaf for leaf in level}
            for j, k in combinations(level, 2):
                if self.answers[_triple(j, k, pivot)] and not meets_first(j, k):
                    first_of[k] = first_of[j]
            branches = [
                self._subtree([leaf for leaf in level if first_of[leaf] == first])
                for first in dict.fromkeys(first_of.values())
            ]
            tree = sorted([tree, *branches], key=_first_leaf)
        return tree


def _triple(i: int, j: int, k: int) -> Triple:
    return min(i, j), max(i, j), k


def _triples_with(pivot: int, leaves: list[int]) -> Iterator[Triple]:
    for j, k in combinations((leaf for leaf in leaves if leaf != pivot), 2):
        yield from (_triple(pivot, j, k), _triple(pivot, k, j), _triple(j, k, pivot))


def _first_leaf(tree: Tree) -> int:
    while not isinstance(tree, int):
        tree = tree[0]
    return tree
