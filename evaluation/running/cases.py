"""Turning instances into cases: their names, their episodes' seeds and their env options."""

import copy
import hashlib
from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict, dataclass, fields, replace
from typing import Any

from ndmapf_env import Delay, InputError, Instance, WrongTurn
from ndmapf_env.model.dynamics import Kind
from ndmapf_env.model.grid import Grid
from ndmapf_env.sim.options import Options
from ndmapf_env.sim.simulator import Simulator

_FORM_OPTIONS = ("observation", "infos", "max_agents", "neighbours")


@dataclass
class Case:
    """An instance, with all that is the same for every method on it. No method ever gets this `instance`."""

    instance: Instance
    labels: dict[str, Any]  # its columns in the tables: instance, scenario, map, agents, delay, wrong_turn
    seeds: list[int]
    options: dict[str, Any]
    least: float  # the sum of the agents' costs when alone, under the actual dynamics
    has_default_limit: bool = False  # whether nobody has set `max_cycles`

    @property
    def on_goal(self) -> str:
        return self.options.get("on_goal", "stay")

    @property
    def lifelong(self) -> bool:
        return self.on_goal == "next"

    @property
    def max_cycles(self) -> int:
        return self.options["max_cycles"]

    def with_limit(self, max_cycles: int) -> "Case":
        return replace(self, options=self.options | {"max_cycles": max_cycles})

    @property
    def replay_options(self) -> dict[str, Any]:
        """The options under which recorded actions give their episodes.

        A refused move is recorded as a wait. Before run folders had format 4, it was played.
        """
        return self.options | {"mask": "walls"}


def _digest(*parts: Any) -> bytes:
    return hashlib.sha256(repr(parts).encode()).digest()


def _episode_seeds(seed: int, fingerprint: str, repeat: int, episodes: int) -> list[int]:
    """Return the seeds of an instance that a run lists for the `repeat`-th time.

    They have 48 bits, so that a spreadsheet keeps them exact.
    """
    return [int.from_bytes(_digest(seed, fingerprint, repeat, episode)[:6]) for episode in range(episodes)]


def _scenario(instance: Instance) -> str:
    """Return the id of an instance's scenario.

    Instances with one map and one origin are not independent. The trips stand for a missing origin.
    """
    graph = instance.graph
    layout = graph.obstacles if isinstance(graph, Grid) else graph.outcomes.intended
    trips = sorted(zip(instance.start_indices.tolist(), instance.goal_indices.tolist()))
    return f"s{_digest(layout.shape, layout.tobytes(), instance.origin or trips).hex()[:12]}"


def _labels(instance: Instance, name: str, map_name: str) -> dict[str, Any]:
    kinds = instance.graph.dynamics
    delay, turn = (
        max((one.fixed_p for one in kinds if isinstance(one, kind)), default=0.0)
        for kind in (Delay, WrongTurn)
    )
    described = {"instance": name, "scenario": _scenario(instance), "map": map_name}
    return described | {"agents": instance.num_agents, "delay": delay, "wrong_turn": turn}


def cells_as_text(cells: Any) -> str:
    if cells is None:
        return "all"
    return f"{len(cells)} cells #{hashlib.sha256(repr(cells).encode()).hexdigest()[:6]}"


def _kind_as_text(kind: Kind) -> str:
    given = {
        one.name: getattr(kind, one.name)
        for one in fields(kind)[1:]
        if getattr(kind, one.name) != one.default
    }
    options = [
        cells_as_text(value) if name == "cells" else f"{name}={value}" for name, value in given.items()
    ]
    return f"{type(kind).__name__}({', '.join([str(kind.p), *options])})"


def actual_as_text(instance: Instance) -> str:
    if instance.actual is None:
        return "as the model"
    return " + ".join(map(_kind_as_text, instance.actual)) or "no uncertainty"


def check_options(instances: Sequence[Instance], options: dict[str, Any]) -> None:
    """Raise for whatever the env would refuse. It takes no time, whatever the instances' size."""
    for name in _FORM_OPTIONS:
        if options.get(name, getattr(Options, name)) != getattr(Options, name):
            raise InputError(
                f"Every method gets the env's usual form, so {name} cannot be set. For a policy that was "
                "trained on another, use BatchPolicy(function, observation=..., neighbours=...)."
            )
    for instance in instances:
        Simulator(instance, 1, options)


def make_cases(
    instances: Sequence[Instance], episodes: int, seed: int, options: dict[str, Any], maps: Sequence[str] = ()
) -> list[Case]:
    """Return a case for each instance.

    An episode's seed follows from `seed` and the instance itself, not from its place in the list. It does
    not depend on the actual dynamics, because methods are seeded from it.
    """
    cases = []
    names = set()
    repeats = Counter[str]()
    variants = Counter(name for name, _ in {(str(one.name), actual_as_text(one)) for one in instances})
    for at, instance in enumerate(copy.deepcopy(list(instances))):
        name = str(instance.name) or f"instance-{at}"
        if variants[str(instance.name)] > 1 and instance.actual is not None:
            name += f" actual={actual_as_text(instance)}"
        while name in names:
            name += f" #{at}"
        names.add(name)
        fingerprint = instance.fingerprint
        repeats[fingerprint] += 1
        seeds = _episode_seeds(seed, instance.model_fingerprint, repeats[fingerprint], episodes)
        trips = instance.costs_alone().tolist()
        chosen = Options.of(options, instance)
        rules = {key: value for key, value in asdict(chosen).items() if key not in _FORM_OPTIONS}
        has_range = instance.slowest_graph is not instance.actual_graph
        rules["max_cycles"] = chosen.step_limit(instance, None if has_range else max(trips))
        for key in ("mask", "ties"):
            if rules[key] == getattr(Options, key):
                del rules[key]  # Stored runs lack the key unless it was chosen.
        labels = _labels(instance, name, maps[at] if maps else "")
        cases.append(Case(instance, labels, seeds, rules, sum(trips), chosen.max_cycles is None))
    return cases


def matching_order(cases: list[Case], wanted: list[Case], name: str) -> list[int]:
    """Return the index in `cases` of each of the `wanted` cases, or raise if the episodes differ."""

    def differs(what: str) -> InputError:
        return InputError(f"{name} is not on the episodes of the first run: {what}.")

    def rules(case: Case) -> dict[str, Any]:
        return {"on_goal": "stay", "mask": "walls", "ties": "random"} | case.options  # Not all were stored.

    if sorted(case.instance.fingerprint for case in cases) != sorted(c.instance.fingerprint for c in wanted):
        raise differs("its instances differ")
    places = {(case.instance.fingerprint, *case.seeds): at for at, case in enumerate(cases)}
    order = []
    for case in wanted:
        if (at := places.get((case.instance.fingerprint, *case.seeds))) is None:
            raise differs("its seed or its number of episodes differs")
        if changed := [option for option, value in rules(case).items() if rules(cases[at])[option] != value]:
            raise differs(f"it has another {' and '.join(changed)}")
        order.append(at)
    return order
