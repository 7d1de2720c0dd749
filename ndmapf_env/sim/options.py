"""The options that every env takes."""

from dataclasses import dataclass, fields
from typing import Any

from ndmapf_env.checks import MAX_CYCLES, MAX_VIEW_RADIUS, choice, number, whole
from ndmapf_env.sim.transition import COLLISION_MODES, Rules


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

    def __post_init__(self) -> None:
        whole(self.view_radius, "view_radius", 0, MAX_VIEW_RADIUS)
        self.rules()

    @classmethod
    def of(cls, source: Any, given: dict[str, Any]) -> "Options":
        """Options from keywords. A sampler with a `max_cycles` of its own sets that default."""
        for name in given:
            choice(name, "env option", [field.name for field in fields(cls)])
        return cls(**{"max_cycles": getattr(source, "max_cycles", cls.max_cycles), **given})

    def rules(self) -> Rules:
        return Rules(
            COLLISION_MODES.index(choice(self.on_collision, "on_collision mode", COLLISION_MODES)),
            whole(self.max_cycles, "max_cycles", 1, MAX_CYCLES),
            bool(self.stop_at_goals),
            number(self.collision_penalty, "collision_penalty", 0, 1e9),
            bool(self.charge_leaving),
            number(self.shaping, "shaping", 0, 1e9),
        )
