"""Parsers of the neighbour files of GeoDa, INLA and WinBUGS."""

import re
from itertools import islice
from typing import NamedTuple

import numpy as np

from spatialzoo.errors import InputError, listing


class Links(NamedTuple):
    """The nodes of a file and its directed links, with ids spelled as in the file."""

    nodes: list[str]
    origins: list[str]
    targets: list[str]
    weights: list[float] | None = None


def parse_gal(text: str) -> Links:
    """A header, then for each node its id, its number of neighbours and their ids."""
    size, lines = _header(text)
    return _records(lines, size)


def parse_inla(text: str) -> Links:
    """As GAL, with the nodes numbered from 1 or from 0."""
    lines = _words(re.sub("#.*", "", text))
    if not lines:
        raise InputError("It holds only comments. Export it again.")
    number, (size, *rest) = lines[0]
    links = _records([(number, rest), *lines[1:]], _count(size, number))
    first = 0 if "0" in links.nodes else 1
    strays = set(links.nodes) - set(map(str, range(first, first + len(links.nodes))))
    if strays:
        raise InputError(
            f"INLA numbers its nodes consecutively, but this has {listing(sorted(strays))}. "
            "Mend them, or pass format='gal' if they are ids."
        )
    return links._replace(nodes=sorted(links.nodes, key=int))


def parse_gwt(text: str) -> tuple[Links, int]:
    """A header, then two ids and a value on each line; and the number of nodes it states.

    An island is on no line, so the file does not name it.
    """
    size, lines = _header(text)
    for number, words in lines:
        if len(words) != 3:
            raise InputError(f"Line {number} must hold two ids and a value, not {listing(words)}.")
    origins, targets = ([words[k] for _, words in lines] for k in (0, 1))
    weights = [_number(words[2], f"Line {number}") for number, words in lines]
    return Links(list(dict.fromkeys(origins + targets)), origins, targets, weights), size


def parse_winbugs(text: str) -> Links:
    """An R list in which `num` counts each node's neighbours and `adj` strings them together."""
    text = re.sub("#.*", "", text)
    num, adj, weights = (_r_vector(text, name) for name in ("num", "adj", "weights"))
    if num is None or adj is None:
        raise InputError("A WinBUGS file needs both num = c(...) and adj = c(...). Add them.")
    for name, vector, least, most in [("num", num, 0, len(num)), ("adj", adj, 1, len(num))]:
        strays = [f"{v:g}" for v in vector if not (least <= v <= most and v.is_integer())]
        if strays:
            raise InputError(
                f"`{name}` must hold whole numbers from {least} to {most}, not {listing(strays)}."
            )
    for name, entries in [("adj", adj), ("weights", weights)]:
        if entries is not None and len(entries) != sum(num):
            raise InputError(
                f"`num` adds up to {sum(num):.0f}, but `{name}` has {len(entries)} entries. "
                "Export the file again."
            )
    nodes = [str(node) for node in range(1, len(num) + 1)]
    origins = np.repeat(nodes, np.array(num, dtype=int)).tolist()
    return Links(nodes, origins, [str(int(node)) for node in adj], weights)


def _words(text: str) -> list[tuple[int, list[str]]]:
    """The number and the words of each line that has any."""
    lines = enumerate(map(str.split, text.split("\n")), start=1)
    return [(number, words) for number, words in lines if words]


def _header(text: str) -> tuple[int, list[tuple[int, list[str]]]]:
    """GeoDa's header is the number of nodes, alone or as in "0 100 counties FIPS"."""
    (number, words), *lines = _words(text)
    return _count(words[0] if len(words) == 1 else words[1], number), lines


def _records(lines: list[tuple[int, list[str]]], size: int) -> Links:
    links = Links([], [], [])
    stream = ((number, word) for number, words in lines for word in words)
    for start, node in stream:
        number, word = next(stream, (start, ""))
        count = _count(word, number)
        neighbours = [neighbour for _, neighbour in islice(stream, count)]
        if len(neighbours) < count:
            raise InputError(
                f"The file ends within the {count} neighbours of node {node}, from line {start}. "
                "Check the counts up to there, or export it again."
            )
        links.nodes.append(node)
        links.origins.extend([node] * count)
        links.targets.extend(neighbours)
    if len(links.nodes) != size:
        raise InputError(
            f"The header states {size} nodes, but {len(links.nodes)} follow. Check it and each "
            "node's count of neighbours, or export the file again."
        )
    strays = set(links.targets) - set(links.nodes)
    if strays:
        raise InputError(f"The neighbours {listing(sorted(strays))} are not nodes. Mend the ids.")
    return links


def _count(word: str, line: int) -> int:
    if not re.fullmatch("[0-9]{1,9}", word):
        raise InputError(
            f"Line {line} has {word!r} where a count belongs. "
            "Mend it, or pass format= if the file is of another kind."
        )
    return int(word)


def _number(word: str, where: str) -> float:
    try:
        return float(word)
    except ValueError:
        raise InputError(f"{where} has {word!r} where a number belongs. Mend it.") from None


def _r_vector(text: str, name: str) -> list[float] | None:
    assignments = re.findall(rf"(?<![\w.]){name}\s*(?:=|<-)\s*(?:c\s*\(([^()]*)\))?", text)
    if not assignments:
        return None
    if len(assignments) > 1 or not re.search(rf"\b{name}\s*(=|<-)\s*c\s*\([^()]*\)", text):
        raise InputError(f"`{name}` must be given once, written out as {name} = c(...). Mend it.")
    words = assignments[0].replace(",", " ").split()
    return [_number(word.removesuffix("L"), f"`{name}`") for word in words]
