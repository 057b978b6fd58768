"""The reference of the Python library, from its signatures and docstrings."""

import ast
import inspect
import textwrap
from collections.abc import Iterator
from typing import Any

import daic
from daic_service.handler import store_handler
from manual.markdown import prose, table


def lines() -> Iterator[str]:
    names = {f"daic.{name}": getattr(daic, name) for name in daic.__all__}
    names["daic_service.handler.store_handler"] = store_handler
    for name, thing in sorted(names.items(), key=lambda each: inspect.isclass(each[1])):
        source = textwrap.dedent(inspect.getsource(thing))
        (node,) = ast.parse(source).body
        yield from (f"## {name}", "")
        if isinstance(node, ast.FunctionDef):
            yield from _function(node)
        elif isinstance(node, ast.ClassDef):
            yield from _class(name, node, source.splitlines(), thing)


def _function(node: ast.FunctionDef) -> Iterator[str]:
    """As it is written in the source, so that no version of a library changes it."""
    arguments = ast.unparse(node.args).removeprefix("self").removeprefix("cls").lstrip(", ")
    returns = f" -> {ast.unparse(node.returns)}" if node.returns else ""
    call = f"{node.name}({arguments}){returns}".replace("'", '"')
    yield from ("```text", *textwrap.wrap(call, 88, subsequent_indent="    "), "```", "")
    yield from (prose(ast.get_docstring(node)), "")


def _class(name: str, node: ast.ClassDef, source: list[str], thing: Any) -> Iterator[str]:
    yield from (prose(ast.get_docstring(node)), "")
    if thing is daic.Policy:
        yield from ("Its attributes are [the keys of a policy](settings.md#policy).", "")
    else:
        fields = (each for each in node.body if isinstance(each, ast.AnnAssign))
        rows = [
            (f"`{ast.unparse(e.target)}`", _type(e.annotation), _comment(source, e.lineno))
            for e in fields
        ]
        yield from table(("attribute", "type", "note"), (e for e in rows if e[0][1] != "_"))
    for each in node.body:
        is_public = isinstance(each, ast.FunctionDef) and not each.name.startswith("_")
        if is_public and isinstance(each, ast.FunctionDef) and ast.get_docstring(each):
            yield from (f"### {name}.{each.name}", "")
            if any("property" in ast.unparse(one) for one in each.decorator_list):
                yield from (prose(ast.get_docstring(each)), "")
            else:
                yield from _function(each)


def _type(annotation: ast.expr) -> str:
    return " or ".join(f"`{each}`" for each in ast.unparse(annotation).split(" | "))


def _comment(source: list[str], line: int) -> str:
    """The `#:` lines above an attribute."""
    found: list[str] = []
    while (text := source[line - 2 - len(found)].strip()).startswith("#:"):
        found.insert(0, text.removeprefix("#:"))
    return prose(" ".join(found))
