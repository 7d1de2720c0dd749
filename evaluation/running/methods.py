"""Methods named by text: a built-in planner, a model file, or an import path."""

import ast
import hashlib
import importlib
import importlib.util
import inspect
import os
import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from types import ModuleType
from typing import Any

from evaluation.running.libraries import OUR_PACKAGES, is_ours
from evaluation.running.method_text import parts_of
from ndmapf_env import InputError
from ndmapf_env.checks import check_bool, check_choice, suggest
from ndmapf_env.files.storage import read_text
from ndmapf_env.protocol import track_of
from planners import (
    PIBT,
    DeltaPolicyCBS,
    FollowPlan,
    Handshake,
    Independent,
    KRobustCBS,
    LaCAM,
    PogemaAgent,
    PolicyLNS,
    Reactive,
    RightOfWay,
    Shielded,
)
from planners.local.learned import LearnedPolicy
from planners.local.pogema import OBSERVATION_TYPES
from planners.local.sb3 import SB3Agent, as_policy

BUILT_IN: dict[str, Any] = {
    "dpcbs": DeltaPolicyCBS,
    "lns": PolicyLNS,
    "krobust": KRobustCBS,
    "independent": Independent,
    "lacam": LaCAM,
    "pibt": PIBT,
    "reactive": Reactive,
    "follow": FollowPlan,
    "ppo": LearnedPolicy.load,
    "generalist": LearnedPolicy.generalist,
    "careful": LearnedPolicy.careful,
    "talker": LearnedPolicy.talker,
}
_GUARDS = {"shield": Shielded, "right_of_way": RightOfWay, "handshake": Handshake}
_AROUND = (*_GUARDS, "trained", "pogema", "pogema_radius")
_FILES = {".npz": LearnedPolicy.load, ".zip": SB3Agent.load}


def _execute(name: str, module: ModuleType, file: Path) -> None:
    """Run a module from its source.

    Python's bytecode cache misses an edit within a second that keeps the size.
    """
    sys.modules[name] = module
    try:
        exec(compile(file.read_bytes(), str(file), "exec", dont_inherit=True), vars(module))
    except BaseException:
        del sys.modules[name]
        raise


def _file_of(source: str, folder: Path) -> Path:
    return folder / (source if source.endswith(".py") else f"{source}.py")


def _imports_in(file: Path) -> Iterator[tuple[str, str]]:
    """Yield each module that a source file imports, with a name that it takes from it or ""."""
    with suppress(OSError, SyntaxError, ValueError):
        for node in ast.walk(ast.parse(file.read_bytes())):
            if isinstance(node, ast.Import):
                yield from ((alias.name, "") for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and not node.level:
                yield from ((node.module or "", alias.name) for alias in node.names)


def _refuse_a_hidden_neighbour(file: Path) -> None:
    """A user's own evaluation.py or planners.py cannot be imported while our package of that name is."""
    for module, name in _imports_in(file):
        neighbour = file.with_name(f"{module}.py") if module in OUR_PACKAGES else file
        if neighbour == file or not neighbour.is_file():
            continue
        defines_it = re.search(
            rf"^((def|class) {re.escape(name)}\b|{re.escape(name)} *[=:])", read_text(neighbour), re.MULTILINE
        )
        if not name or defines_it or not hasattr(importlib.import_module(module), name):
            raise InputError(
                f"{file} imports {module}, but ndmapf's package of that name hides {neighbour}. Rename it."
            )


def _import(target: str, folder: Path) -> Any:
    source, _, attribute = target.rpartition(":")
    # The user's folder comes after ours, so that their own evaluation.py hides nothing from a worker.
    sys.path += [entry for entry in (str(Path(__file__).parents[2]), str(folder)) if entry not in sys.path]
    file = _file_of(source, folder)
    _refuse_a_hidden_neighbour(file)
    try:
        if file.is_file():
            name = f"_ndmapf_user_{hashlib.sha256(bytes(file) + file.read_bytes()).hexdigest()[:12]}"
            spec = importlib.util.spec_from_file_location(name, file)
            assert spec and spec.loader
            if name not in sys.modules:
                _execute(name, importlib.util.module_from_spec(spec), file)
            return getattr(sys.modules[name], attribute)
        return getattr(importlib.import_module(source), attribute)
    except Exception as error:
        reason = re.sub(r"'_ndmapf_user_\w+'", repr(source), f"{type(error).__name__}: {error}")
        if source.endswith(".py") and not file.is_file():
            reason = f"there is no file {file}."
        raise InputError(f"Method {target!r} cannot be imported: {reason}") from None


@dataclass(frozen=True)
class Method:
    """A recipe for an agent. Each job builds its own from it, wherever the job runs."""

    label: str
    target: str
    options: dict[str, Any] = field(default_factory=dict)
    folder: Path = field(default_factory=Path.cwd)  # that relative paths start from

    def __getstate__(self) -> dict[str, Any]:
        """Store the folder as text, because a worker on another system cannot load this one's path class."""
        return {**vars(self), "folder": self.folder.as_posix()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, folder=Path(state["folder"]))

    def maker(self) -> tuple[Any, list[Path]]:
        """Return what builds the agent, and the file to give it, if any."""
        if self.target.lower() in BUILT_IN:
            return BUILT_IN[self.target.lower()], []
        path = self.folder / os.path.expanduser(self.target)
        path = path / "policy.npz" if (path / "policy.npz").is_file() else path
        if path.suffix.lower() in _FILES:
            if not path.is_file():
                raise InputError(f"{path}: no such file.")
            return _FILES[path.suffix.lower()], [path]
        if ":" in self.target:
            return _import(self.target, self.folder), []
        raise InputError(
            f"Unknown method {self.target!r}. {suggest(self.target, BUILT_IN)} "
            "Your own is named module:Class, or by its .npz or .zip file. Put a path with commas in quotes."
        )

    def files(self) -> list[Path]:
        """Return the files that building the agent reads: a user's source, or a model and its statistics."""
        maker, models = self.maker()
        if not is_ours(maker):
            return [_file_of(self.target.rpartition(":")[0], self.folder)]
        named = map(self.options.get, ("path", "paths", "normalize"))
        return [*models, *(Path(name).expanduser() for name in named if isinstance(name, str))]

    def _split_options(self, maker: Any) -> tuple[dict[str, Any], dict[str, Any]]:
        """Split the options into wrapper options and constructor options.

        A user's class may use one of our names.
        """
        parameters = inspect.signature(maker).parameters if callable(maker) else {}
        around = {
            name: self.options[name] for name in _AROUND if name in self.options and name not in parameters
        }
        return around, {name: value for name, value in self.options.items() if name not in around}

    def _wrapped(self, agent: Any, around: dict[str, Any]) -> Any:
        if "pogema" in around:
            radius = {"radius": around["pogema_radius"]} if "pogema_radius" in around else {}
            agent = PogemaAgent(agent, around["pogema"], **radius)
        elif "pogema_radius" in around:
            raise InputError("pogema_radius goes with pogema=default, POMAPF or MAPF.")
        asked = [name for name in _GUARDS if check_bool(around.get(name, False), name)]
        guards = [_GUARDS[name] for name in asked]
        if len(guards) > 1:
            raise InputError(f"Give {self.target} {' or '.join(asked)}, not both: each prevents collisions.")
        if "trained" in around:
            if guards != [RightOfWay]:
                raise InputError("trained goes with right_of_way=true.")
            return RightOfWay(agent, around["trained"])
        return guards[0](agent) if guards else agent

    def build(self) -> Any:
        maker, arguments = self.maker()
        around, options = self._split_options(maker)
        is_built = not callable(maker) or (
            hasattr(maker, "act") and not isinstance(maker, type) and not options
        )
        built = maker if is_built else maker(*arguments, **options)
        return self._wrapped(as_policy(built, f"Method {self.label!r} must be"), around)

    def limited(self, seconds: float | None) -> "Method":
        """Return the method with this time limit, if it is one of our searches and has no limit yet."""
        if seconds is None or self.target.lower() not in ("dpcbs", "lns", "krobust", "lacam"):
            return self
        return replace(self, options={"time_limit": seconds} | self.options)

    def check(self) -> None:
        """Raise for mistakes that can be seen before any job runs. A user's own code is imported, not run."""
        maker, arguments = self.maker()
        if callable(maker):
            parameters = inspect.signature(maker).parameters
            if not any(parameter.kind == parameter.VAR_KEYWORD for parameter in parameters.values()):
                for option in self.options:
                    check_choice(option, f"option of {self.target}:", dict.fromkeys([*parameters, *_AROUND]))
        track_of(maker)
        if arguments or maker in BUILT_IN.values():
            self.build()
        elif "pogema" in (around := self._split_options(maker)[0]):
            check_choice(around["pogema"], "observation type", OBSERVATION_TYPES)


def parse_method(text: str) -> Method:
    """Parse `[label=]target[:option=value...]`, such as `bold=lns:risk=0.001:time_limit=2`."""
    label, target, options = parts_of(text.strip())
    return Method(label or text.strip(), target, options)


def are_model_files(methods: Sequence[Method]) -> bool:
    """Return whether each method is a different model file, as the training seeds of one method are."""
    return len({file.resolve() for method in methods for file in method.maker()[1]}) == len(methods)
