"""The text formats made for graphs: GAL, GWT, INLA's and the Census county adjacency file."""

import re
from collections.abc import Callable
from itertools import islice

import pandas as pd

from jaxsae._errors import InputError, warn
from jaxsae._tables.columns import parse_numbers
from jaxsae._tables.edge_lists import edge_list
from jaxsae._tables.messages import count, name_labels, show

Parser = Callable[[str, object], pd.DataFrame]
Lines = list[tuple[int, list[str]]]

_CENSUS = re.compile(r'\s*(?:"[^"\t\n]*"\t\d{5}\t"|(?i:county name\|county geoid\|))')
_HEADER = re.compile(r"\s*(?:(\d+)|0[ \t]+(\d+)[ \t]+[^\W\d].*[ \t]\S+)[ \t]*(?:[\r\n]|$)")


def parser_for(head: str, suffix: str) -> Parser | None:
    """By the name of the file, or else by how it starts."""
    if suffix in (".gal", ".gwt"):
        return _gal if suffix == ".gal" else _gwt
    if _CENSUS.match(head):
        return _census
    is_inla = suffix in (".adj", ".graph")
    if (header := _HEADER.match(head)) and len(lines := _lines(head)) > 1:
        second = lines[1][1]
        if header[2]:
            return _gal if len(second) == 2 else _gwt
        return _gal if len(second) == 2 and second[1] != "0" and not is_inla else _inla
    return _inla if is_inla and head.strip()[:1].isdigit() else None


def _lines(text: str) -> Lines:
    numbered = enumerate(text.lstrip("\ufeff").rstrip("\x1a").splitlines(), 1)
    return [(number, words) for number, line in numbered if (words := line.split())]


def _size(lines: Lines, kind: str, path: object) -> int:
    """From `n`, or GeoDa's `0 n layer variable`."""
    words = lines[0][1] if lines else [""]
    size = words[1] if len(words) > 1 and words[0] == "0" else words[0]
    if not size.isdecimal() or (len(words) > 1 and words[0] != "0"):
        raise InputError(f"{path} is not a {kind} file: it must start with the number of areas.")
    return int(size)


def _from_lists(lists: list[tuple[str, list[str]]], size: int, path: object) -> pd.DataFrame:
    nodes = pd.Index([node for node, _ in lists])
    if len(nodes) != size:
        cause = "It is cut short" if len(nodes) < size else "Correct its first line"
        raise InputError(f"{path} announces {count(size, 'area')} but has {len(nodes):,}. {cause}.")
    if not nodes.is_unique:
        raise InputError(
            f"{path} has several entries for {name_labels(nodes[nodes.duplicated()])}."
        )
    neighbours = [it for _, listed in lists for it in listed]
    if unknown := sorted(set(neighbours) - set(nodes)):
        raise InputError(
            f"{path} lists {name_labels(unknown)} among the neighbours, but not among its areas. "
            "It is damaged or cut short."
        )
    return edge_list([node for node, listed in lists for _ in listed], neighbours, nodes=nodes)


def _gal(text: str, path: object) -> pd.DataFrame:
    lines = _lines(text)
    size, rest, lists = _size(lines, "GAL", path), iter(lines[1:]), []
    for number, words in rest:
        if len(words) != 2 or not words[1].isdecimal():
            raise InputError(
                f"Line {number} of {path} must hold an area and its number of neighbours, not "
                f"{show(' '.join(words)[:60])}."
            )
        wanted = int(words[1])
        listed = next(rest, (0, []))[1] if wanted else []
        if len(listed) != wanted:
            raise _miscounted(path, words[0], wanted, len(listed))
        lists.append((words[0], listed))
    return _from_lists(lists, size, path)


def _miscounted(path: object, node: str, wanted: int, found: int) -> InputError:
    return InputError(
        f"{path} announces {count(wanted, 'neighbour')} of area {show(node)} but lists {found}. "
        "It is damaged or cut short."
    )


def _inla(text: str, path: object) -> pd.DataFrame:
    """Line ends mean nothing in this format."""
    words = [word for _, line in _lines(re.sub(r"#.*", "", text)) for word in line]
    if odd := [word for word in words if not word.isdecimal() or len(word) > 12]:
        raise InputError(f"{path} is not an INLA graph: it holds {name_labels(odd, limit=2)}.")
    numbers, lists = map(int, words), []
    size = next(numbers, 0)
    for node in numbers:
        if (wanted := next(numbers, None)) is None:
            raise InputError(f"{path} is cut short at area {node}.")
        if len(listed := list(map(str, islice(numbers, wanted)))) != wanted:
            raise _miscounted(path, str(node), wanted, len(listed))
        lists.append((str(node), listed))
    return _from_lists(lists, size, path)


def _gwt(text: str, path: object) -> pd.DataFrame:
    """GeoDa writes distances in the third column, which as weights would favour the farthest."""
    lines = _lines(text)
    size = _size(lines, "GWT", path)
    values = parse_numbers(pd.Series([it[2] if len(it) == 3 else "" for _, it in lines[1:]]))
    if (bad := pd.isna(values)).any():
        raise InputError(
            f"Line {lines[1 + bad.argmax()][0]} of {path} must hold two areas and a number. The "
            "file is damaged or cut short."
        )
    areas, neighbours = ([words[place] for _, words in lines[1:]] for place in (0, 1))
    if (nodes := len({*areas, *neighbours})) > size:
        raise InputError(f"{path} announces {count(size, 'area')} but has {nodes:,}.")
    if (listed := len(set(areas))) < size:
        warn(
            f"{path} lists the neighbours of {listed:,} of its {count(size, 'area')}. Unless the "
            "others are islands, it is cut short."
        )
    edges = edge_list(areas, neighbours, beside=pd.DataFrame({"distance": values}))
    return edges if (edges["distance"] != 1).any() else edges.drop(columns="distance")


def _census(text: str, path: object) -> pd.DataFrame:
    """In the tab form, only the first of a county's lines names it."""
    lines = [(number, it) for number, it in enumerate(re.split(r"\r\n?|\n", text), 1) if it.strip()]
    delimiter = "|" if "|" in lines[0][1] else "\t"
    areas: list[str] = []
    neighbours = []
    for number, line in lines[delimiter == "|" :]:
        cells = [cell.strip() for cell in line.split(delimiter)]
        area = cells[1] or "".join(areas[-1:]) if len(cells) >= 4 else ""
        if not area or not re.fullmatch(r"\d{5} (?:\d{5})?", f"{area} {cells[3]}"):
            raise InputError(
                f"Line {number} of {path} must hold two counties with their five-digit codes. The "
                "file is damaged or cut short."
            )
        areas.append(area)
        neighbours.append(cells[3])
    if unlisted := sorted(set(neighbours) - {"", *areas}):
        warn(
            f"{path} has {name_labels(unlisted)} only as neighbours. Unless it is meant to hold a "
            "part of the country, it is cut short."
        )
    return edge_list(areas, neighbours)
