"""Telling whether a method is the same as in an earlier run. docs/evaluation.md has the rule."""

import functools
import hashlib
import inspect
import io
import os
import sys
import threading
import types
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import cloudpickle
from numba.extending import is_jitted

from evaluation.running.files import MethodFiles, also_beside, content_hash, texts_in, with_their_imports
from evaluation.running.libraries import file_of, is_our_file, is_ours, is_users_file
from evaluation.running.methods import Method
from ndmapf_env import Instance

_LONGEST_PATH = 4096
_PROTOCOL = 4
_TRUSTED = {*sys.stdlib_module_names, "numpy"}  # Our own agents are made of these.
_WITHOUT_STATE = (io.IOBase, type(threading.Lock()), type(threading.RLock()))
_CHANGED_BY_ACTING = ("optimizer", "action_dist", "training")  # in an SB3 policy and its layers
_CUSTOM_PICKLING = ("__getstate__", "__reduce__", "__reduce_ex__")
_CACHED_FUNCTION = type(functools.cache(int))


class Identity(NamedTuple):
    digest: str
    is_whole: bool  # If not, the method holds something that cannot be pickled, and the digest leaves it out.
    is_built_in: bool  # whether all its code is ours
    files: MethodFiles
    paths: tuple[str, ...]  # every text in the method that may name a file or a folder, now or later

    @property
    def state(self) -> tuple[str, ...]:
        """What tells two objects apart. The digest leaves out where a Python file is."""
        return self.digest, *(path for path in self.files.named if path.endswith(".py"))


def settings_of(agent: Any) -> dict[str, Any]:
    """Return the settings of one of our agents. Its other attributes describe only its last instance."""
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
        self.scripts: set[str] = set()  # the main script, if the method is defined there
        self.named: list[str] = []
        self.paths: dict[str, None] = {}
        self.modules_by_value: list[types.ModuleType] = []
        self._identifiers: dict[int, tuple[str, ...]] = {}  # the tuples of names in code, by their ids
        self._sb3_layers: set[int] = set()

    def _note_paths(self, value: Any) -> None:
        """Collect the texts that are data. The names of attributes and variables are not."""
        texts: Iterable[Any] = ()
        if isinstance(value, os.PathLike):
            texts = [os.fsdecode(value)]
        elif isinstance(value, dict):
            texts = [part for key, part in value.items() if not (type(key) is str and key.startswith("__"))]
            texts += [key for key in value if type(key) is str and not key.isidentifier()]
        elif isinstance(value, list | tuple | set | frozenset) and id(value) not in self._identifiers:
            texts = [text for text in value if type(text) is str and text.strip("./")]  # Not a separator.
        self.paths |= dict.fromkeys(text for text in texts if type(text) is str and len(text) < _LONGEST_PATH)

    def persistent_id(self, value: Any) -> Any:
        self._note_paths(value)
        if type(value) is str or isinstance(value, os.PathLike):
            return _number(self._text_or_file(os.fsdecode(value)).encode(errors="backslashreplace"))
        if type(value) in (set, frozenset):
            is_plain = all(isinstance(member, str | bytes | int | float | tuple) for member in value)
            return sorted(value, key=repr) if is_plain else list(value)
        return None

    def _text_or_file(self, text: str) -> str:
        """Return what to hash for a text. A Python file is identified by its content, wherever it is."""
        if len(text) < _LONGEST_PATH and os.path.isfile(text):
            if text.endswith(".py") and os.path.isabs(text):
                return "source"
            self.named.append(os.path.abspath(text))
        return text

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, type | types.FunctionType | types.ModuleType):
            return self._code(value)
        if isinstance(value, types.CodeType):  # without its file and its line numbers
            names = value.co_names, value.co_varnames
            self._identifiers |= {id(own): own for own in names}
            return tuple, ((value.co_code, value.co_consts, *names),)
        if (state := self._stand_in(value)) is not None:
            return tuple, (), (type(value).__qualname__, state)
        if type(value) in self.dispatch_table:
            return NotImplemented
        try:
            recipe = value.__reduce_ex__(_PROTOCOL)
            if isinstance(recipe, str) and "__wrapped__" in getattr(value, "__dict__", ()):
                return tuple, (), vars(value)  # It would be pickled by its name alone.
            return recipe
        except Exception:  # What cannot be pickled raises any kind of error.
            self.is_whole = False
            return tuple, ()

    def _code(self, value: Any) -> Any:
        """Pickle a class, function or module.

        The user's code is pickled by value, with its closures and globals.
        """
        name = value.__name__ if isinstance(value, types.ModuleType) else str(value.__module__)
        file = file_of(name)
        package = name.partition(".")[0]
        if file and name != "__main__" and is_users_file(file):
            self._take_by_value(sys.modules[name], file)
        elif (file and is_our_file(file)) or package in _TRUSTED:
            return self._recipe(value)
        elif file and name != "__main__":
            self.hash.update(content_hash(file).encode())
        elif file:
            self.scripts.add(file)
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
        """Return what stands for an object whose own pickle would say too much, or None."""
        kind = type(value)
        if isinstance(value, io.StringIO | io.BytesIO):
            return [value.closed or value.getvalue()]
        if isinstance(value, _WITHOUT_STATE):
            self._note_paths([getattr(value, "name", None)])
            return ()
        if isinstance(value, Instance):
            return value.fingerprint
        if hasattr(kind, "act") and is_ours(kind):
            # Inside a user's object, a planner may play the solution that it has, without planning again.
            solution = None if self.is_built_in else getattr(value, "solution", None)
            return settings_of(value) | ({} if solution is None else {"solution": solution})
        if hasattr(kind, "act") and _has_own_fingerprint(value):
            self.is_built_in = False
            return [value.fingerprint() if callable(value.fingerprint) else value.fingerprint]
        if isinstance(value, _CACHED_FUNCTION) or is_jitted(value):  # These do not change what it returns.
            return vars(value)["__wrapped__"]
        torch = sys.modules.get("torch")
        if torch and isinstance(value, torch.Tensor):
            return str(value.dtype), value.detach().cpu().to_dense().double().numpy()
        if torch and isinstance(value, torch.nn.Module):
            if hasattr(value, "set_training_mode"):
                self._sb3_layers |= set(map(id, value.modules()))
            left_out = _CHANGED_BY_ACTING if id(value) in self._sb3_layers else ()
            return kind, {name: part for name, part in vars(value).items() if name not in left_out}
        if _pickles_in_its_own_way(kind):
            return kind, object.__getstate__(value), _own_recipe(value)
        return None


def _own_recipe(value: Any) -> Any:
    """Return what an object's own pickle holds, with its items as lists."""
    recipe = value.__reduce_ex__(_PROTOCOL)
    return [list(part) if isinstance(part, Iterator) else part for part in recipe[1:]]


def _has_own_fingerprint(agent: Any) -> bool:
    """A wrapper may forward the attribute to what it wraps, and that says nothing about the wrapper."""
    is_own = inspect.getattr_static(agent, "fingerprint", None) is not None
    return is_own and not any(map(is_ours, type(agent).__mro__))


def _pickles_in_its_own_way(kind: type) -> bool:
    """Return whether the user's code decides what is pickled, and so may leave out a parameter."""
    for name in _CUSTOM_PICKLING:
        module = getattr(getattr(kind, name, None), "__module__", None)
        if module == "__main__" or ((file := file_of(module)) and is_users_file(file)):
            return True
    return False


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
    sources = with_their_imports(hasher.sources)
    code = [os.path.abspath(path) for path in hasher.paths if path.endswith(".py") and os.path.isfile(path)]
    named = dict.fromkeys([*hasher.named, *(path for path in code if path not in sources)])
    paths = also_beside(hasher.paths, [*sources, *hasher.scripts])
    digest = hasher.hash.hexdigest()[:24]
    return Identity(digest, hasher.is_whole, hasher.is_built_in, MethodFiles(sources, tuple(named)), paths)


def identity_of(method: Any) -> Identity:
    if not isinstance(method, Method):
        return _of_object(method)
    maker, models = method.maker()
    source = method.source_file()
    code = with_their_imports([source] if source else [])
    sources = (*code, *map(os.path.abspath, models))
    own = [content_hash(path) for path in ([source] if source else sources)]
    found = _of_object((method.target, method.options, own))
    named = tuple(path for path in found.files.named if path not in sources)
    paths = also_beside([*(path for path in found.paths if path != method.target), *texts_in(code)], code)
    return found._replace(is_built_in=is_ours(maker), files=MethodFiles(sources, named), paths=paths)
