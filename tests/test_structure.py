"""Rules of docs/architecture.md that the linters do not check."""

import ast
import graphlib
import re
from collections import Counter
from pathlib import Path

import jaxsae

PACKAGE = Path(jaxsae.__file__).parent
SOURCES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): path.read_text("utf-8")
    for path in PACKAGE.rglob("*.py")
}


def repeated(names):
    return [name for name, count in Counter(it.lstrip("_") for it in names).items() if count > 1]


def test_no_two_modules_or_classes_share_a_name():
    assert repeated(name.rpartition(".")[2] for name in SOURCES) == ["init__"]
    assert not repeated(re.findall(r"^class (\w+)", "\n".join(SOURCES.values()), re.MULTILINE))


def test_no_modules_import_each_other_in_a_circle():
    graph = {
        name: {it.module for it in ast.walk(ast.parse(text)) if isinstance(it, ast.ImportFrom)}
        for name, text in SOURCES.items()
    }
    assert set(graphlib.TopologicalSorter(graph).static_order()) >= SOURCES.keys()


def test_few_reads_of_private_attributes_are_excused():
    assert 0 < sum(text.count("SLF001") for text in SOURCES.values()) <= 40
