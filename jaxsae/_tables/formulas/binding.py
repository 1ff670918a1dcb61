"""Which names in an expression are columns, and how each is used.

A name in front of a bracket is a function. Any other is a column if the table has one, dots and
all. So no column hides a function, and no attribute hides a column.
"""

import ast
import re
from collections.abc import Collection, Iterator
from typing import Any, Literal, NamedTuple

import pandas as pd

from jaxsae._errors import InputError
from jaxsae._tables.formulas.expressions import decoded, syntax_tree
from jaxsae._tables.formulas.factors import Factor
from jaxsae._tables.formulas.functions import (
    CONSTANTS,
    CONTRASTS,
    is_provided,
    unknown_function,
)
from jaxsae._tables.messages import show

# "term": a term by itself; "factor": made into one; "text": compared with text; "codes": converted
# to numbers; "label": otherwise inside C(), or the owner of a method; "number": anywhere else.
Role = Literal["term", "factor", "text", "codes", "label", "number"]

RUNTIME = "__formula__"  # the name by which bound code reaches an `evaluation.Runtime`
_FIRST_ARGUMENT: dict[str, Role] = {
    **dict.fromkeys(("C", "factor", "as.factor", "ordered", "relevel"), "factor"),
    **dict.fromkeys(("as.numeric", "as.double", "as.integer"), "codes"),
    "as.character": "label",
}
_BY_ROW = {"array", "cat", "dt", "str", "values"}  # the attributes that are not a mistyped name
_SCOPES = (ast.Lambda, ast.ListComp, ast.SetComp, ast.DictComp, ast.GeneratorExp)


class Use(NamedTuple):
    name: str
    role: Role


class Bound(NamedTuple):
    tree: ast.expr
    uses: list[Use]  # of columns, which the table may lack
    notes: list[str]


def bind(factor: Factor, columns: Collection[Any]) -> Bound:
    binder = _Binder(columns)
    if factor.kind == "lookup":
        return Bound(binder.column(factor.name, "term"), binder.uses, [])
    tree = syntax_tree(factor.code or factor.name)
    if factor.kind == "offset" and isinstance(tree, ast.Call):
        tree.func = ast.Name("I", ast.Load())
    return Bound(binder.visit(tree, "number"), binder.uses, binder.notes)


def possible_columns(factor: Factor) -> Iterator[str]:
    """Every name that `bind` could take for a column, whatever the table."""
    if factor.kind == "lookup":
        yield factor.name
    elif factor.code:
        nodes = list(ast.walk(syntax_tree(factor.code)))
        called = {it.func for it in nodes if isinstance(it, ast.Call)}
        local = _local_names(nodes)
        for node in nodes:
            if (name := _queried(node)) is not None:
                yield name
            elif isinstance(node, ast.Name) and node.id not in local:
                name, in_backticks = decoded(node.id)
                if in_backticks:
                    yield name
                elif node not in called:
                    yield from _prefixes(name)
                elif not is_provided(name):
                    yield from _prefixes(name)[1:]


def _prefixes(name: str) -> list[str]:
    """'a.b.c', 'a.b' and 'a'."""
    return [it for n in range(name.count(".") + 1) if (it := name.rsplit(".", n)[0])]


def _queried(node: ast.AST) -> str | None:
    match node:
        case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))], keywords=[]):
            return name
    return None


def _local_names(nodes: list[ast.AST]) -> set[str]:
    """Names bound by a lambda or a comprehension."""
    return {node.arg for node in nodes if isinstance(node, ast.arg)} | {
        node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)
    }


def _counts_rows(index: ast.expr) -> bool:
    """Whether a subscript is a position that R has too."""
    return isinstance(index, ast.Slice) or (isinstance(index, ast.Constant) and bool(index.value))


def _runtime(method: str, *args: Any, keywords: list[ast.keyword] | None = None) -> ast.expr:
    function = ast.Attribute(ast.Name(RUNTIME, ast.Load()), method, ast.Load())
    nodes = [it if isinstance(it, ast.expr) else ast.Constant(it) for it in args]
    return ast.Call(function, nodes, keywords or [])


def _name_of(node: ast.AST) -> str:
    """The text of a bare name, otherwise ''."""
    name, in_backticks = decoded(node.id) if isinstance(node, ast.Name) else ("", False)
    return "" if in_backticks else name


class _Binder:
    """Rewrites names, operators and calls as calls of the runtime."""

    def __init__(self, columns: Collection[Any]) -> None:
        self.uses: list[Use] = []
        self.notes: list[str] = []
        self._columns = columns
        self._local: set[str] = set()
        self._sites = 0

    def column(self, name: str, role: Role) -> ast.expr:
        self.uses.append(Use(name, role))
        return _runtime("column", name)

    def visit(self, node: Any, role: Role) -> Any:
        inner: Role = "number" if role in ("number", "codes") else "label"
        match node:
            case ast.Name(ctx=ast.Load()):
                return self._value(node, role)
            case ast.Call():
                return self._call(node, role, inner)
            case ast.BinOp(left=left, op=sign, right=right):
                operands = self.visit(left, inner), self.visit(right, inner)
                return _runtime("operate", type(sign).__name__, *operands)
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() | ast.Invert() as sign, operand=operand):
                return _runtime("operate", type(sign).__name__, self.visit(operand, inner))
            case ast.Compare(left=left, ops=signs, comparators=others):
                if any(isinstance(getattr(it, "value", None), str) for it in ast.walk(node)):
                    inner = "text"
                names = tuple(type(it).__name__ for it in signs)
                return _runtime("chain", names, *(self.visit(it, inner) for it in (left, *others)))
            case ast.Subscript():
                return self._subscript(node, inner)
        return self._children(node, "label" if isinstance(node, ast.Attribute) else inner)

    def _children(self, node: ast.AST, role: Role) -> ast.AST:
        outer = self._local
        if isinstance(node, _SCOPES):
            self._local = outer | _local_names(list(ast.walk(node)))
        for field, child in ast.iter_fields(node):
            if isinstance(child, list):
                setattr(node, field, [it and self.visit(it, role) for it in child])
            elif isinstance(child, ast.AST):
                setattr(node, field, self.visit(child, role))
        self._local = outer
        return node

    def _value(self, node: ast.Name, role: Role, *, subscripted: bool = False) -> ast.expr:
        name, in_backticks = decoded(node.id)
        if in_backticks or (name in self._columns and name.partition(".")[0] not in self._local):
            return self.column(name, role)
        if name in CONSTANTS and name not in self._local:
            return ast.Constant(CONSTANTS[name])
        if name.startswith("np.") and name[3:].partition(".")[0] not in _BY_ROW:
            return _runtime("provided", name)
        owner = self._owner(name)
        if owner is not None:
            attribute = name[len(owner) + 1 :].partition(".")[0]
            if owner in self._local or attribute in _BY_ROW or subscripted:
                return self._attributes(owner, name)
        return self.column(name, role)  # which the table lacks

    def _owner(self, name: str) -> str | None:
        """The local name or the longest column that a dotted name starts with."""
        if (root := name.partition(".")[0]) in self._local:
            return root
        return next((it for it in _prefixes(name)[1:] if it in self._columns), None)

    def _attributes(self, owner: str, name: str) -> ast.expr:
        node = ast.Name(owner, ast.Load()) if owner in self._local else self.column(owner, "label")
        for attribute in name[len(owner) :].split(".")[1:]:
            node = _runtime("attribute", node, attribute, name)
        return node

    def _subscript(self, node: ast.Subscript, role: Role) -> ast.AST:
        if isinstance(node.value, ast.Call) and _name_of(node.value.func) == "c":
            raise InputError("c(...)[k] is not available in formulas. Use ifelse() or factor().")
        if not isinstance(node.value, ast.Name):
            return self._children(node, role)
        name = decoded(node.value.id)[0]
        is_column = name in self._columns and name not in self._local
        if is_column and _counts_rows(node.slice):
            self.notes.append(
                f"A position in {show(name + '[...]')} counts from 0, not from 1 as in R, and "
                "over the rows sorted by area. Write the value itself."
            )
        owner = self._value(node.value, role, subscripted=True)
        part = ast.Subscript(owner, self.visit(node.slice, role), node.ctx)
        return _runtime("remembered", self._new_site(), part)

    def _call(self, node: ast.Call, role: Role, inner: Role) -> ast.expr:
        if (queried := _queried(node)) is not None:
            return self.column(queried, role)
        name = _name_of(node.func) or getattr(node.func, "attr", "")
        function = self._function(node)
        first = _FIRST_ARGUMENT.get(name, inner)
        rest: Role = "label" if first == "factor" else inner
        args = [
            self._argument(it, rest if place else first, name, place)
            for place, it in enumerate(node.args)
        ]
        for option in node.keywords:
            given_first = option.arg in ("x", "data")
            option.value = self._argument(
                option.value, first if given_first else rest, name, option.arg
            )
        return _runtime("call", self._new_site(), name, function, *args, keywords=node.keywords)

    def _new_site(self) -> int | None:
        """A key for what a call remembers. Inside a loop, one call sees many values."""
        self._sites += 1
        return None if self._local else self._sites

    def _function(self, call: ast.Call) -> Any:
        if not isinstance(call.func, ast.Name):
            return self.visit(call.func, "label")
        name = decoded(call.func.id)[0]
        if name == "offset":
            raise InputError("An offset must be a term by itself, as in 'y ~ x + offset(z)'.")
        owner = self._owner(name)
        if owner is not None and not self._is_library_call(call, name, owner):
            return self._attributes(owner, name)
        if is_provided(name):
            return _runtime("provided", name)
        owner, _, method = name.rpartition(".")
        if owner not in ("", "as", "is") and (hasattr(pd.Series, method) or "." in owner):
            return self.column(re.sub(r"\.(cat|dt|str)$", "", owner), "label")  # which is lacking
        raise unknown_function(name)

    def _is_library_call(self, call: ast.Call, name: str, owner: str) -> bool:
        """With a column named np, np.log(np) is NumPy's function and np.clip(0, 1) a method."""
        if owner in self._local or not is_provided(name):
            return False
        if not hasattr(pd.Series, name[len(owner) + 1 :].partition(".")[0]):
            return True
        first = call.args[0] if call.args else ast.Constant(None)
        return any(isinstance(it, ast.Name | ast.List) for it in ast.walk(first))

    def _argument(self, node: ast.expr, role: Role, function: str, place: Any) -> Any:
        """Contrasts, types and functions are values only where one can be meant."""
        name = _name_of(node)
        if is_provided(name) and name not in self._local:
            if function == "C" and place in (1, "contrasts"):
                if name.partition(".")[0] in CONTRASTS:
                    return _runtime("provided", name)
            elif (
                place == "dtype"
                or function.endswith("astype")
                or self._takes_function(function, name)
            ):
                return _runtime("provided", name)
        return self.visit(node, role)

    def _takes_function(self, function: str, name: str) -> bool:
        is_method = not is_provided(function) or function in ("map", "filter", "np.vectorize")
        return is_method and name not in self._columns
