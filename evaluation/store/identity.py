"""Telling whether a method is the same as in an earlier run, by a hash of all that it can reach.

That is its attributes, its classes' and functions' code, their closures, and the globals that they name.
Code from installed libraries goes by its name and its file.
"""

import dis
import hashlib
import importlib.util
import io
import os
import sys
import threading
import types
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from evaluation.running.dependencies import can_matter, content_hash
from evaluation.running.libraries import is_library, is_ours
from evaluation.running.methods import Method
from ndmapf_env import Instance

_MOST_OBJECTS = 1_000_000
_LONGEST_PATH = 4096
_UNKNOWN = "?"  # in front of the hash of anything that holds something unknown
_PLAIN = (type(None), bool, int, float, complex, bytes, range, slice, type(...))
_STATELESS = (io.IOBase, type(threading.Lock()), type(threading.RLock()))
_DESCRIPTORS = (
    types.MemberDescriptorType,
    types.GetSetDescriptorType,
    types.WrapperDescriptorType,
    types.MethodDescriptorType,
    types.ClassMethodDescriptorType,
)
_BY_USE = ("optimizer", "action_dist", "training", "_np_random")  # In libraries, merely acting changes these.


class Identity(NamedTuple):
    digest: str | None  # None if the method holds something that cannot be looked into
    sources: tuple[str, ...]
    named: tuple[str, ...]  # the files that its strings and paths name


class Change(NamedTuple):
    """What a run did to an object that the method holds."""

    thing: Any  # It is kept, so that nothing else takes its id.
    after: str
    before: str


Changes = dict[int, Change]


def _joined(*parts: str) -> str:
    mark = _UNKNOWN if any(part.startswith(_UNKNOWN) for part in parts) else ""
    return mark + hashlib.sha256(" ".join(parts).encode(errors="backslashreplace")).hexdigest()[:24]


def _codes(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _codes(constant)


def _is_bookkeeping(name: str, value: Any) -> bool:
    """For what Python and its library put in a class or a module."""
    is_special = name.startswith("__") and name.endswith("__") and not isinstance(value, types.FunctionType)
    return is_special or name == "_abc_impl"


class Walk:
    """One pass over a method. An object that is as `changes` says a run left it counts as it was before."""

    def __init__(self, changes: Changes, earlier: "Walk | None" = None) -> None:
        self.changes, self._earlier = changes, earlier
        self._seen: dict[int, tuple[Any, str]] = {}
        self._sources, self._named = dict[str, None](), dict[str, None]()

    def identity(self, method: Any) -> Identity:
        try:
            if isinstance(method, Method):
                maker, files = method.maker()
                self._sources |= dict.fromkeys(map(os.path.abspath, files))
                models = [content_hash(str(file)) for file in files]
                digest = _joined(repr(method.target), self._of(method.options), self._of(maker), *models)
            else:
                digest = self._of(method)
        except RecursionError:
            digest = _UNKNOWN
        named = tuple(path for path in self._named if path not in self._sources)
        return Identity(None if digest.startswith(_UNKNOWN) else digest, tuple(self._sources), named)

    def changes_since(self, method: Any) -> Changes:
        """After a run: what it did to the objects that this pass saw."""
        again = Walk({}, earlier=self)
        again.identity(method)
        return again.changes

    def _of(self, value: Any) -> str:
        if type(value) in _PLAIN:
            return hex(value) if type(value) is int else repr(value)
        if isinstance(value, str | os.PathLike):
            self._note_file(value)
            if type(value) is str:
                return repr(value)
        if id(value) in self._seen:
            return self._seen[id(value)][1]
        if len(self._seen) > _MOST_OBJECTS:
            return _UNKNOWN
        self._seen[id(value)] = value, "cycle"
        digest = self._as_before(value, _joined(*self._parts(value)))
        self._seen[id(value)] = value, digest
        return digest

    def _as_before(self, value: Any, digest: str) -> str:
        if self._earlier is not None and id(value) in self._earlier._seen:
            before = self._earlier._seen[id(value)][1]
            if before != digest:
                self.changes[id(value)] = Change(value, digest, before)
        change = self.changes.get(id(value))
        return change.before if change is not None and change.after == digest else digest

    def _all(self, values: Iterable[Any]) -> list[str]:
        return [self._of(value) for value in list(values)]

    def _note_file(self, name: Any) -> None:
        with suppress(OSError, TypeError, ValueError):
            if len(text := os.fsdecode(name)) < _LONGEST_PATH and can_matter(path := os.path.abspath(text)):
                self._named[path] = None

    def _note_source(self, module_name: Any) -> None:
        """A script's own file is left out, for most of it has nothing to do with the method."""
        file = getattr(sys.modules.get(module_name), "__file__", None)
        if module_name != "__main__" and isinstance(file, str) and can_matter(file):
            self._sources[os.path.abspath(file)] = None

    def _parts(self, value: Any) -> list[str]:
        kind = type(value)
        if kind in (list, tuple):
            return [kind.__name__, *self._all(value)]
        if kind in (dict, types.MappingProxyType):
            return ["dict", *self._all(part for pair in list(value.items()) for part in pair)]
        if isinstance(value, set | frozenset):
            return ["set", *sorted(self._all(value))]
        if isinstance(value, np.ndarray):
            content = (
                self._all(value.flat)
                if value.dtype == object
                else [hashlib.sha256(value.tobytes()).hexdigest()]
            )
            return [str(value.dtype), str(value.shape), *content]
        if "torch" in sys.modules and isinstance(value, sys.modules["torch"].Tensor):
            with suppress(Exception):  # A tensor without data falls through to pickling.
                return [str(value.dtype), self._of(value.detach().cpu().to_dense().double().numpy())]
        if isinstance(value, Instance):
            return [value.fingerprint]
        return self._code_parts(value) or self._object_parts(value)

    def _code_parts(self, value: Any) -> list[str] | None:
        if isinstance(value, types.ModuleType):
            return self._module(value)
        if isinstance(value, type):
            return self._library_code(value) or self._class(value)
        if isinstance(value, types.FunctionType):
            return self._library_code(value) or self._function(value)
        if isinstance(value, types.CodeType):
            return [value.co_code.hex(), *self._all((value.co_consts, value.co_names, value.co_varnames))]
        if isinstance(value, types.MethodType):
            return self._all((value.__func__, value.__self__))
        if isinstance(value, types.BuiltinFunctionType):
            return [value.__qualname__, self._of(value.__self__)]
        if isinstance(value, property):
            return self._all((value.fget, value.fset))
        if isinstance(value, _DESCRIPTORS):
            return [value.__name__]
        if isinstance(value, staticmethod | classmethod):
            return [self._of(value.__func__)]
        is_decorated = callable(value) and "__wrapped__" in getattr(value, "__dict__", ())
        return [self._of(value.__wrapped__)] if is_decorated and is_library(type(value).__module__) else None

    def _library_code(self, value: Any) -> list[str] | None:
        """Ours goes by the release, which a run's folder records."""
        is_decorated = hasattr(value, "__wrapped__") and not isinstance(value, type)
        if not is_library(value.__module__) or "<" in value.__qualname__ or is_decorated:
            return None
        file = getattr(sys.modules.get(value.__module__), "__file__", None) or ""
        content = content_hash(file) if file.endswith(".py") and not is_ours(value) else ""
        return [str(value.__module__), value.__qualname__, content]

    def _module(self, module: types.ModuleType) -> list[str]:
        if is_library(module.__name__):
            top = sys.modules.get(module.__name__.partition(".")[0])
            return [module.__name__, str(getattr(top, "__dict__", {}).get("__version__"))]
        self._note_source(module.__name__)
        return [
            "module",
            self._of({name: one for name, one in vars(module).items() if not _is_bookkeeping(name, one)}),
        ]

    def _class(self, kind: type) -> list[str]:
        self._note_source(kind.__module__)
        members = {name: member for name, member in vars(kind).items() if not _is_bookkeeping(name, member)}
        return [kind.__name__, self._of(kind.__bases__), self._of(members)]

    def _function(self, function: types.FunctionType) -> list[str]:
        cells = []
        for cell in function.__closure__ or ():
            with suppress(ValueError):  # It is empty.
                cells.append(cell.cell_contents)
        named = {}
        if not is_library(function.__globals__.get("__name__")):
            self._note_source(function.__module__)
            for instruction in (
                one for code in _codes(function.__code__) for one in dis.get_instructions(code)
            ):
                if (
                    instruction.opname in ("LOAD_GLOBAL", "LOAD_NAME")
                    and instruction.argval in function.__globals__
                ):
                    named[instruction.argval] = function.__globals__[instruction.argval]
                elif instruction.opname == "IMPORT_NAME":
                    self._note_import(instruction.argval)
        named.pop("__name__", None)
        return self._all((function.__code__, function.__defaults__, function.__kwdefaults__, cells, named))

    def _note_import(self, name: str) -> None:
        """For an import inside a function, which may not have happened yet."""
        with suppress(ImportError, ValueError, AttributeError):
            spec = importlib.util.find_spec(name.partition(".")[0])
            if spec and spec.origin and can_matter(spec.origin):
                self._sources[os.path.abspath(spec.origin)] = None

    def _object_parts(self, value: Any) -> list[str]:
        kind = type(value)
        if isinstance(value, _STATELESS):
            return [kind.__name__]
        if any(map(is_ours, kind.__mro__)) and hasattr(value, "act"):
            # The rest is what our agents remember of their last instance.
            is_setting = (
                (lambda name: name[0] != "_") if is_ours(kind) else (lambda name: name != "_preferences")
            )
            fields = {
                name: one for name, one in vars(value).items() if is_setting(name) and name != "solution"
            }
            return self._all((kind, fields))
        try:
            reduced = value.__reduce_ex__(4)
        except Exception:  # What cannot be pickled raises any kind of error.
            return [_UNKNOWN]
        if isinstance(reduced, str):
            return [self._of(kind), reduced]
        maker, arguments, state, items, pairs = (*reduced, None, None, None)[:5]
        if isinstance(state, dict) and is_library(kind.__module__) and kind is not types.SimpleNamespace:
            state = {name: one for name, one in state.items() if name not in _BY_USE}
        return self._all((maker, arguments, state, list(items or ()), list(pairs or ())))
