"""A hash of all the code that a kernel can depend on.

Numba's cache checks only the file that defines a kernel. But the constants and functions that the file
imports are compiled into the kernel too.
"""

import ast
import hashlib
import re
import sys
from collections.abc import Iterator
from functools import cache
from importlib.util import resolve_name
from typing import Any

_OUR_PACKAGES = ("ndmapf_env", "planners", "evaluation")
_DEFINITION = re.compile(r"^(?:def |class |@)", re.MULTILINE)
_STRING_OR_COMMENT = re.compile(r'''""".*?"""|#[^\n]*|("(?:\\.|[^"\\\n])*"|'(?:\\.|[^'\\\n])*')''', re.DOTALL)
_IMPORT = re.compile(r"^\s*(?:from|import) ", re.MULTILINE)


@cache
def _source(module: str) -> str:
    """Read a module's source through its loader, which also reads from a zip file."""
    loader: Any = getattr(sys.modules.get(module), "__loader__", None)
    return (loader.get_source(module) or "") if hasattr(loader, "get_source") else ""


@cache
def _code(module: str) -> str:
    """Return a module's source without docstrings, comments and blank lines. Parsing it would be slower."""
    lines = _STRING_OR_COMMENT.sub(r"\1", _source(module)).splitlines()
    return "\n".join(filter(None, map(str.rstrip, lines)))


def _parsed(source: str) -> ast.Module:
    """Parse the part of a file that has imports. Parsing all of every file would slow each start."""
    first = _DEFINITION.search(source)
    if first and not _IMPORT.search(source, first.start()):
        try:
            return ast.parse(source[: first.start()])
        except SyntaxError:  # The match was inside a string.
            pass
    return ast.parse(source)


def _global_imports(node: ast.AST) -> Iterator[ast.Import | ast.ImportFrom]:
    """A kernel sees only globals, so this skips the imports inside functions."""
    for child in ast.iter_child_nodes(node):
        if isinstance(child, ast.Import | ast.ImportFrom):
            yield child
        elif isinstance(child, ast.stmt | ast.ExceptHandler) and not isinstance(child, ast.FunctionDef):
            yield from _global_imports(child)


def _defining_module(parent: str, name: str) -> str:
    """A package exports classes from many modules, and a kernel depends only on the one that it uses."""
    if f"{parent}.{name}" in sys.modules:
        return f"{parent}.{name}"
    package = sys.modules.get(parent)
    value = vars(package).get(name) if package and hasattr(package, "__path__") else None
    return value.__module__ if isinstance(value, type) else parent


@cache
def _imported_by(module: str) -> set[str]:
    found = set()
    for node in _global_imports(_parsed(_source(module))):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        else:
            parent = resolve_name("." * node.level + (node.module or ""), sys.modules[module].__package__)
            found |= {_defining_module(parent, alias.name) for alias in node.names}
    return {name for name in found if name.partition(".")[0] in _OUR_PACKAGES}


@cache
def digest(module: str) -> str:
    """Hash a module, whose imports must be done, together with all our modules that it depends on."""
    modules = [module]
    for name in modules:  # The list grows.
        modules += _imported_by(name).difference(modules)
    return hashlib.sha256("".join(map(_code, sorted(modules))).encode()).hexdigest()[:8]
