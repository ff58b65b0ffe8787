"""The fewest residents of a datacenter whose room makes up for what a chain lacks."""

from collections import Counter
from itertools import combinations_with_replacement
from math import comb
from typing import NamedTuple

_MOST_TRIED = 2000
"""Sets of one size. Where there are more, those that free most are taken, and then any needless one is spared."""


class Kind(NamedTuple):
    """Residents that are alike. The lesser kind is the better victim."""

    priority: int
    must_stop: bool
    """It runs, and has room nowhere else."""
    runs: bool
    size: tuple[int, ...]


def fewest_victims(counts: dict[Kind, int], lacking: list[int]) -> list[Kind] | None:
    """From the lowest priorities that suffice. None if all of them do not."""
    for priority in sorted({kind.priority for kind in counts}):
        pool = Counter({kind: count for kind, count in sorted(counts.items()) if kind.priority <= priority})
        if _suffice(list(pool.elements()), lacking):
            return _fewest(pool, lacking)
    return None


def _fewest(pool: Counter[Kind], lacking: list[int]) -> list[Kind]:
    kinds, number = [kind for kind in +pool if _worth(kind, lacking)], 1
    while number == 1 or comb(len(kinds) + number - 1, number) <= _MOST_TRIED:
        sets = (list(one) for one in combinations_with_replacement(kinds, number))
        if enough := [one for one in sets if _suffice(one, lacking) and Counter(one) <= pool]:
            return min(enough, key=harm)
        number += 1
    victims: list[Kind] = []
    while not _suffice(victims, lacking):
        left = [need - sum(kind.size[part] for kind in victims) for part, need in enumerate(lacking)]
        victims.append(max(pool - Counter(victims), key=lambda kind: _worth(kind, left)))
    for kind in victims[::-1]:
        victims.remove(kind)
        victims += [] if _suffice(victims, lacking) else [kind]
    return victims


def harm(victims: list[Kind]) -> tuple[int, ...]:
    """To compare sets by: their highest priority, their number, and how many of them stop or move."""
    priorities, stops, runs, _ = zip(*victims, strict=True)
    return max(priorities), len(victims), sum(stops), sum(runs), sum(priorities)


def _worth(kind: Kind, lacking: list[int]) -> float:
    return sum(min(size, need) / need for size, need in zip(kind.size, lacking, strict=True) if need > 0)


def _suffice(victims: list[Kind], lacking: list[int]) -> bool:
    return all(sum(kind.size[part] for kind in victims) >= need for part, need in enumerate(lacking))
