"""The files that a method's results depend on: its source, its model, and whatever else it names."""

import ast
import hashlib
import importlib.util
import os
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

from evaluation.running.libraries import file_of, is_users_file

Hashes = dict[str, str]
"""From a file's absolute path to a hash of its content."""

MISSING = "missing"
CHANGING = "changing"
_REHASHED_BYTES = 1 << 20  # A larger file is hashed again only if its times have changed.


class MethodFiles(NamedTuple):
    sources: tuple[str, ...] = ()  # and models: they must not change at all
    named: tuple[str, ...] = ()  # by an option or an attribute; one that a job changes is its output


def _hash(path: str) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:16]


@lru_cache(maxsize=1024)
def _hash_as_of(path: str, *stamp: int) -> str:
    return _hash(path)


def content_hash(path: str) -> str:
    try:
        status = os.stat(path)
        if status.st_size <= _REHASHED_BYTES:
            return _hash(path)
        return _hash_as_of(path, status.st_size, status.st_mtime_ns, status.st_ctime_ns, status.st_ino)
    except (OSError, ValueError):
        return MISSING


def imports_in(path: str) -> Iterator[tuple[str, str]]:
    """Return each module that a source file imports, also inside functions, with a name taken from it or "".

    A relative import keeps its dots.
    """
    with suppress(OSError, SyntaxError, ValueError):
        for node in ast.walk(ast.parse(Path(path).read_bytes())):
            if isinstance(node, ast.Import):
                yield from ((alias.name, "") for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield from (("." * node.level + (node.module or ""), alias.name) for alias in node.names)


def texts_in(sources: Iterable[str]) -> Iterator[str]:
    """Yield each string literal in these source files that may be a path."""
    for source in sources:
        with suppress(OSError, SyntaxError, ValueError):
            nodes = ast.walk(ast.parse(Path(source).read_bytes()))
            values = (node.value for node in nodes if isinstance(node, ast.Constant))
            yield from (value for value in values if isinstance(value, str) and value.strip("./"))


def also_beside(texts: Collection[str], sources: Iterable[str]) -> tuple[str, ...]:
    """Return the texts, and the paths that they name from the sources' folders, as with `__file__`."""
    folders = dict.fromkeys(map(os.path.dirname, sources))
    return (*texts, *(os.path.join(folder, text) for folder in folders for text in texts if text))


def _top_level_file(name: str) -> str | None:
    with suppress(ImportError, ValueError):
        if (file := file_of(name)) is None and (spec := importlib.util.find_spec(name)):
            folders = list(spec.submodule_search_locations or ())
            file = spec.origin or (os.path.join(folders[0], "__init__.py") if folders else None)
        return file and os.path.realpath(file)
    return None


def _files_for(importer: str, module: str, name: str) -> Iterator[Path]:
    """Yield the files that an import may run. Nothing is imported to find them."""
    parts = [part for part in (*module.split("."), name) if part]
    if module.startswith("."):
        dots = len(module) - len(module.lstrip("."))
        folder = Path(importer).parents[dots - 1]
    elif (top := _top_level_file(parts[0])) and is_users_file(top):
        folder = Path(top).parents[1] if Path(top).name == "__init__.py" else Path(top).parent
    else:
        return
    for part in parts:
        folder /= part
        yield from (folder / "__init__.py", folder.with_suffix(".py"))


def with_their_imports(sources: Iterable[str]) -> tuple[str, ...]:
    """Return these files, and all the user's own modules that they import."""
    found = list(dict.fromkeys(sources))
    for source in found:  # The list grows.
        for module, name in imports_in(source):
            files = _files_for(source, module, name)
            found += [str(file) for file in files if file.is_file() and str(file) not in found]
    return tuple(found)


@contextmanager
def noting(files: MethodFiles) -> Iterator[Hashes]:
    """Yield a dict that afterwards holds the files that the enclosed work depended on."""
    before = {path: content_hash(path) for path in (*files.sources, *files.named)}
    found = Hashes()
    yield found
    for path, then in before.items():
        is_unchanged = content_hash(path) == then
        if path in files.sources:
            found[path] = then if is_unchanged else CHANGING
        elif is_unchanged and then != MISSING:
            found[path] = then
