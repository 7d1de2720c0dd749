"""The options that every env takes, and how a task's rules are resolved."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from ndmapf_env.checks import (
    MAX_AGENTS,
    MAX_CYCLES,
    MAX_VIEW_RADIUS,
    InputError,
    InputTypeError,
    check_bool,
    check_choice,
    check_float,
    check_int,
    suggest,
)
from ndmapf_env.model.costs import costs_alone
from ndmapf_env.model.instance import GOAL_MODES, Instance
from ndmapf_env.sim.forms import FORMS
from ndmapf_env.sim.neighbours import MOST_NEIGHBOURS
from ndmapf_env.sim.right_of_way import MASKS, require_radius
from ndmapf_env.sim.transition import COLLISION_MODES, Rules

LEAST_CYCLES = 256
_CYCLES_FOR_A_TRIP = 4
_LONGEST_MOVES_IN_A_TRIP = 3  # A rare, long delay adds little to an expected trip, but much to a real one.
_FROM_THE_SAMPLER = ("max_cycles", "max_agents", "on_goal")


@dataclass(frozen=True)
class Options:
    """docs/environment.md describes each one."""

    on_collision: str = "count"
    max_cycles: int | None = None  # By default it depends on the instance; see `step_limit`.
    stop_at_goals: bool = True
    view_radius: int = 5
    collision_penalty: float = 5.0
    charge_leaving: bool = True
    shaping: float = 0.0
    on_goal: str = "stay"
    observation: str = "dict"
    infos: str = "full"
    max_agents: int | None = None
    mask: str = "walls"
    neighbours: int | None = None
    ties: str = "random"

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if isinstance(value, np.generic):  # It could overflow, and JSON does not take it.
                object.__setattr__(self, name, value.item())
        check_int(self.view_radius, "view_radius", 0, MAX_VIEW_RADIUS)
        check_choice(self.observation, "observation form", FORMS)
        check_choice(self.infos, "form of infos", ["full", "flat"])
        check_choice(self.mask, "mask", MASKS)
        if self.mask != "walls":
            require_radius(self.view_radius)
        if self.neighbours is not None:
            check_int(self.neighbours, "neighbours", 1, MOST_NEIGHBOURS)
        if self.max_agents is not None:
            check_int(self.max_agents, "max_agents", 1, MAX_AGENTS)
        self.rules()

    @classmethod
    def of(cls, given: Mapping[str, Any], instance: Instance | None = None, sampler: Any = None) -> "Options":
        """Resolve a task's rules. Everything that plays a task gets them here.

        Each option is the `given` one, or else the instance's own, or else an attribute of its sampler, or
        else the default. None counts as not given.
        """
        known = [field.name for field in fields(cls)]
        for name in given:
            if name not in known:  # Libraries look for Python's own words, and then try without the keyword.
                raise InputTypeError(
                    f"The env got an unexpected keyword argument {name!r}. {suggest(name, known)}"
                )
        of_the_sampler = {name: getattr(sampler, name, None) for name in _FROM_THE_SAMPLER}
        layers = of_the_sampler, instance.env_options if instance else {}, given
        return cls(**{name: value for layer in layers for name, value in layer.items() if value is not None})

    def step_limit(self, instance: Instance, trip: float | None = None) -> int:
        """Return `max_cycles`, or else its default. `trip` is as for `steps_to_finish`."""
        if self.max_cycles is not None:
            return self.max_cycles
        return LEAST_CYCLES if self.lifelong else max(LEAST_CYCLES, steps_to_finish(instance, trip))

    @property
    def lifelong(self) -> bool:
        return self.on_goal == "next"

    @property
    def has_right_of_way(self) -> bool:
        return self.mask == "right_of_way"

    def rules(self) -> Rules:
        return Rules(
            COLLISION_MODES.index(check_choice(self.on_collision, "on_collision mode", COLLISION_MODES)),
            0 if self.max_cycles is None else check_int(self.max_cycles, "max_cycles", 1, MAX_CYCLES),
            check_bool(self.stop_at_goals, "stop_at_goals"),
            check_float(self.collision_penalty, "collision_penalty", 0, 1e9),
            check_bool(self.charge_leaving, "charge_leaving"),
            check_float(self.shaping, "shaping", 0, 1e9),
            check_choice(self.on_goal, "on_goal mode", GOAL_MODES) == "next",
            self.on_goal == "vanish",
            check_choice(self.ties, "rule for ties", ["random", "index"]) == "index",
        )


class OptionResolver:
    """Resolves the options of an env whose instances change. `options` are those of the `first`."""

    def __init__(self, given: Mapping[str, Any], first: Instance, sampler: Any) -> None:
        self.given = dict(given)
        self.options = Options.of(given, first, sampler)
        self._first = first
        self._sampler = sampler

    def options_for(self, instance: Instance) -> Options:
        if instance.env_options == self._first.env_options:
            return self.options
        return Options.of(self.given, instance, self._sampler)

    def check(self, instance: Instance) -> None:
        """Raise if an instance has other rules than the first, apart from its step limit."""
        if (own := self.options_for(instance)) is not self.options:
            for name, value in vars(replace(own, max_cycles=self.options.max_cycles)).items():
                if value != (fixed := getattr(self.options, name)):
                    raise InputError(
                        f"The env plays with {name}={fixed!r}, but {instance!r} has {name}={value!r}. Give "
                        f"it an env of its own, or pass {name} to the env to play all instances alike."
                    )

    def step_limit(
        self, instance: Instance, longest_trip: Callable[[Instance], float], is_given: bool
    ) -> int:
        """Return the step limit for an instance of the sampler, or for one that `is_given` to a reset."""
        options = self.options_for(instance)
        if options.lifelong or (options.max_cycles and not is_given):
            return options.step_limit(instance)
        if options.max_cycles is None:
            return options.step_limit(instance, longest_trip(instance))
        if Options.of(self.given, instance).max_cycles is None:  # It is the sampler's, for other instances.
            return max(options.max_cycles, steps_to_finish(instance, longest_trip(instance)))
        return options.max_cycles


def steps_to_finish(instance: Instance, trip: float | None = None) -> int:
    """Return a number of steps that is ample for each agent, if it is alone.

    `trip` is the longest expected trip on the instance's `slowest_graph`, if the caller has it.
    """
    graph = instance.slowest_graph
    if trip is None:
        trip = costs_alone(graph, instance.start_states, instance.goal_indices).max()
    # The envs keep costs in single precision, and must come to the same limit.
    longest = max(float(np.float32(trip)), _LONGEST_MOVES_IN_A_TRIP * graph.longest)
    return math.ceil(min(_CYCLES_FOR_A_TRIP * longest, MAX_CYCLES))
