"""The options that every env takes."""

from dataclasses import dataclass, fields
from typing import Any

from ndmapf_env.checks import (
    MAX_AGENTS,
    MAX_CYCLES,
    MAX_VIEW_RADIUS,
    InputTypeError,
    check_bool,
    check_choice,
    check_float,
    check_int,
    suggest,
)
from ndmapf_env.sim.forms import FORMS
from ndmapf_env.sim.right_of_way import MASKS, require_radius
from ndmapf_env.sim.transition import COLLISION_MODES, Rules

GOAL_MODES = ("stay", "next")
_FROM_THE_SOURCE = ("max_cycles", "max_agents", "on_goal")


@dataclass(frozen=True)
class Options:
    """docs/environment.md describes each one."""

    on_collision: str = "count"
    max_cycles: int = 256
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

    def __post_init__(self) -> None:
        check_int(self.view_radius, "view_radius", 0, MAX_VIEW_RADIUS)
        check_choice(self.observation, "observation form", FORMS)
        check_choice(self.infos, "form of infos", ["full", "flat"])
        check_choice(self.mask, "mask", MASKS)
        if self.has_right_of_way:
            require_radius(self.view_radius)
        if self.max_agents is not None:
            check_int(self.max_agents, "max_agents", 1, MAX_AGENTS)
        self.rules()

    @classmethod
    def of(cls, source: Any, given: dict[str, Any]) -> "Options":
        """Build the options from keywords. A sampler may have defaults of its own, as attributes."""
        known = [field.name for field in fields(cls)]
        for name in given:
            if name not in known:  # Libraries look for Python's own words, and then try without the keyword.
                raise InputTypeError(
                    f"The env got an unexpected keyword argument {name!r}. {suggest(name, known)}"
                )
        defaults = {name: getattr(source, name) for name in _FROM_THE_SOURCE if hasattr(source, name)}
        return cls(**defaults | given)

    @property
    def lifelong(self) -> bool:
        return self.on_goal == "next"

    @property
    def has_right_of_way(self) -> bool:
        return self.mask == "right_of_way"

    def rules(self) -> Rules:
        return Rules(
            COLLISION_MODES.index(check_choice(self.on_collision, "on_collision mode", COLLISION_MODES)),
            check_int(self.max_cycles, "max_cycles", 1, MAX_CYCLES),
            check_bool(self.stop_at_goals, "stop_at_goals"),
            check_float(self.collision_penalty, "collision_penalty", 0, 1e9),
            check_bool(self.charge_leaving, "charge_leaving"),
            check_float(self.shaping, "shaping", 0, 1e9),
            check_choice(self.on_goal, "on_goal mode", GOAL_MODES) == "next",
        )
