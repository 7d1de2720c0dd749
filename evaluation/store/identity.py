"""Telling whether a method is the same as in an earlier run. docs/evaluation.md has the rule."""

import hashlib
import io
import os
import sys
import threading
import types
from contextlib import suppress
from typing import Any, NamedTuple

import cloudpickle

from evaluation.running.files import MethodFiles, content_hash, with_their_imports
from evaluation.running.libraries import file_of, is_our_file, is_ours, is_users_file
from evaluation.running.methods import Method
from ndmapf_env import Instance

_LONGEST_PATH = 4096
_PROTOCOL = 4
_TRUSTED = {*sys.stdlib_module_names, "numpy"}  # Our own agents are made of these.
_WITHOUT_STATE = (io.IOBase, type(threading.Lock()), type(threading.RLock()))
_CHANGED_BY_ACTING = ("optimizer", "action_dist", "training")  # in a network of Torch or SB3


class Identity(NamedTuple):
    digest: str
    is_whole: bool  # If not, the method holds something that cannot be pickled, and the digest leaves it out.
    is_built_in: bool  # whether all its code is ours
    files: MethodFiles


def settings_of(agent: Any) -> dict[str, Any]:
    """Those of one of our agents. The rest is what it remembers of its last instance."""
    return {name: value for name, value in vars(agent).items() if name[0] != "_" and name != "solution"}


def _number(data: bytes) -> int:
    """Pickle writes a number the same whether or not it has met it before, which is not so for text."""
    return int.from_bytes(hashlib.sha256(data).digest())


class _Hasher(cloudpickle.Pickler):
    """Pickles to a hash. It leaves out what differs from one process to the next, such as addresses."""

    def __init__(self) -> None:
        self.hash = hashlib.sha256()
        super().__init__(types.SimpleNamespace(write=self.hash.update), _PROTOCOL)
        self.is_whole = True
        self.is_built_in = True
        self.sources: list[str] = []
        self.named: list[str] = []
        self.modules_by_value: list[types.ModuleType] = []

    def persistent_id(self, value: Any) -> Any:
        if type(value) is str or isinstance(value, os.PathLike):
            return _number(self._text_or_file(os.fsdecode(value)).encode(errors="backslashreplace"))
        if type(value) in (set, frozenset):
            is_plain = all(isinstance(member, str | bytes | int | float | tuple) for member in value)
            return sorted(value, key=repr) if is_plain else list(value)
        return None

    def _text_or_file(self, text: str) -> str:
        """Source goes by its content, wherever it lies."""
        if len(text) < _LONGEST_PATH and os.path.isfile(text):
            if text.endswith(".py") and os.path.isabs(text):
                return "source"
            self.named.append(os.path.abspath(text))
        return text

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, type | types.FunctionType | types.ModuleType):
            return self._code(value)
        if isinstance(value, types.CodeType):  # without its file and its line numbers
            return tuple, ((value.co_code, value.co_consts, value.co_names, value.co_varnames),)
        if (state := self._stand_in(value)) is not None:
            return tuple, (), (type(value).__qualname__, state)
        if type(value) in self.dispatch_table:
            return NotImplemented
        try:
            return value.__reduce_ex__(_PROTOCOL)
        except Exception:  # What cannot be pickled raises any kind of error.
            self.is_whole = False
            return tuple, ()

    def _code(self, value: Any) -> Any:
        """The user's own is pickled as it is in memory: with its closures, and the globals that it names."""
        name = value.__name__ if isinstance(value, types.ModuleType) else str(value.__module__)
        file = file_of(name)
        package = name.partition(".")[0]
        if file and name != "__main__" and is_users_file(file):
            self._take_by_value(sys.modules[name], file)
        elif (file and is_our_file(file)) or package in _TRUSTED:
            return self._recipe(value)
        elif file and name != "__main__":
            self.hash.update(content_hash(file).encode())
        self.is_built_in = False
        return self._recipe(value)

    def _take_by_value(self, module: types.ModuleType, file: str) -> None:
        self.sources.append(file)
        if module.__name__ not in cloudpickle.list_registry_pickle_by_value():
            cloudpickle.register_pickle_by_value(module)
            self.modules_by_value.append(module)

    def _recipe(self, value: Any) -> Any:
        recipe = super().reducer_override(value)
        if isinstance(value, type) and recipe is not NotImplemented and len(recipe) > 2:
            _, _, (members, slots), *_ = recipe  # The rest has an id that is drawn at random.
            members.pop("__firstlineno__", None)  # From Python 3.13 on, a class knows its line.
            return tuple, ((value.__name__, value.__bases__),), (members, slots)
        return recipe

    def _stand_in(self, value: Any) -> Any:
        """What stands for an object whose own pickle would say too much, or None."""
        kind = type(value)
        if isinstance(value, _WITHOUT_STATE):
            return ()
        if isinstance(value, Instance):
            return value.fingerprint
        if hasattr(kind, "act") and is_ours(kind):
            return settings_of(value)
        if hasattr(kind, "act") and hasattr(value, "fingerprint") and not any(map(is_ours, kind.__mro__)):
            self.is_built_in = False
            return [value.fingerprint() if callable(value.fingerprint) else value.fingerprint]
        if callable(value) and "__wrapped__" in getattr(value, "__dict__", ()):  # by a cache, or a compiler
            return value.__wrapped__
        torch = sys.modules.get("torch")
        if torch and isinstance(value, torch.Tensor):
            return str(value.dtype), value.detach().cpu().to_dense().double().numpy()
        if torch and isinstance(value, torch.nn.Module):
            return kind, {name: part for name, part in vars(value).items() if name not in _CHANGED_BY_ACTING}
        return None


def _of_object(thing: Any) -> Identity:
    hasher = _Hasher()
    try:
        hasher.dump(thing)
    except Exception:  # Such as an object that is nested too deeply.
        hasher.is_whole = False
    finally:
        for module in hasher.modules_by_value:
            with suppress(ValueError):
                cloudpickle.unregister_pickle_by_value(module)
    files = MethodFiles(with_their_imports(hasher.sources), tuple(dict.fromkeys(hasher.named)))
    return Identity(hasher.hash.hexdigest()[:24], hasher.is_whole, hasher.is_built_in, files)


def identity_of(method: Any) -> Identity:
    if not isinstance(method, Method):
        return _of_object(method)
    maker, models = method.maker()
    source = method.source_file()
    sources = (*with_their_imports([source] if source else []), *map(os.path.abspath, models))
    own = [content_hash(path) for path in ([source] if source else sources)]
    found = _of_object((method.target, method.options, own))
    named = tuple(path for path in found.files.named if path not in sources)
    return found._replace(is_built_in=is_ours(maker), files=MethodFiles(sources, named))
