"""Where the modules of earlier releases are now. Programs and saved models name them by their old paths."""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from types import ModuleType

MOVED = {
    "ndmapf_env.heap": "ndmapf_env.compiled.heap",
    "ndmapf_env.jit": "ndmapf_env.compiled.jit",
    "ndmapf_env.kernel_cache": "ndmapf_env.compiled.internals",
    "ndmapf_env.sim.handles": "ndmapf_env.compiled.handles",
    "planners.base": "planners.offline.base",
    "planners.cbs": "planners.offline.cbs",
    "planners.dpcbs": "planners.offline.dpcbs",
    "planners.independent": "planners.offline.independent",
    "planners.krobust": "planners.offline.krobust",
    "planners.lns": "planners.offline.lns",
    "planners.lowlevel.dense.lanes": "ndmapf_env.compiled.vectors",
    "planners.online": "planners.team",
    "planners.online.lifelong.atlas": "planners.team.lifelong.tables",
    "planners.online.lifelong.errands": "planners.team.lifelong.priorities",
    "planners.online.lifelong.lanes": "planners.classical.highways",
    "planners.own_time": "planners.policy_clock",
    "planners.pibt": "planners.team.pibt",
    "evaluation.commands": "evaluation.cli",
    "evaluation.experiments": "evaluation.reproduce",
    "evaluation.experiments.scenarios": "evaluation.cli.dynamics",
    "evaluation.experiments.sweep": "evaluation.cli.sweep",
    "evaluation.learning.adapter": "planners.local.sb3",
    "evaluation.learning.generalist.curve": "evaluation.learning.rounds.curve",
    "evaluation.learning.generalist.muon": "evaluation.learning.rounds.muon",
    "evaluation.learning.generalist.practice": "evaluation.learning.rounds.ppo",
    "evaluation.learning.policy": "planners.local.learned",
    "evaluation.running.comparison": "evaluation.comparison",
    "evaluation.running.first_format": "evaluation.store.first_format",
    "evaluation.running.resuming": "evaluation.store.resuming",
    "evaluation.running.runner": "evaluation.runner",
    "evaluation.running.store": "evaluation.store.folder",
    "evaluation.scoring.verifying": "evaluation.verification.run",
}
"""A package takes its modules along, unless they are listed themselves."""


def new_path(name: str) -> str | None:
    parts = name.split(".")
    for length in range(len(parts), 1, -1):
        if moved := MOVED.get(".".join(parts[:length])):
            return ".".join([moved, *parts[length:]])
    return None


class _Forwarder(MetaPathFinder, Loader):
    """Python asks it last. An old package is an empty one, so that its modules are asked for here too."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        moved = new_path(name)
        found = find_spec(moved) if moved else None
        if found is None:
            return None
        return ModuleSpec(name, self, is_package=found.submodule_search_locations is not None)

    def exec_module(self, module: ModuleType) -> None:
        if not hasattr(module, "__path__"):
            sys.modules[module.__name__] = import_module(str(new_path(module.__name__)))


FORWARDER = _Forwarder()
