"""The section `environment` of a POGEMA configuration, and our env's options for it."""

from typing import Annotated, Any, Literal, TypeVar

from pydantic import BeforeValidator, ConfigDict, Field

from ndmapf_env.checks import MAX_AGENTS, MAX_CYCLES, MAX_SIDE, MAX_VIEW_RADIUS
from ndmapf_env.files.schema import Number, Section, Whole

Value = TypeVar("Value")

_OF_NO_CONSEQUENCE = {"name", "with_animation", "observation_type", "integration", "auto_reset"}
# The first two keep the random ties with which their episodes were released.
_ON_TARGET = {
    "nothing": {"on_goal": "stay"},
    "restart": {"on_goal": "next"},
    "finish": {"on_goal": "vanish", "ties": "index"},
}
_USUAL = {"empty_outside": True, "persistent": False, "use_maps": True}


def _choices(given: Any) -> Any:
    """A setting is one value, or `grid_search` with a list of them."""
    is_a_search = isinstance(given, dict) and list(given) == ["grid_search"]
    return given["grid_search"] if is_a_search else [given]


def _tidy_name(value: Any) -> Any:
    return str(value).strip() if isinstance(value, int | str) else value


Name = Annotated[str, BeforeValidator(_tidy_name)]
Many = Annotated[list[Value], BeforeValidator(_choices), Field(min_length=1)]
_Side = Annotated[Whole, Field(ge=1, le=MAX_SIDE)]


class Environment(Section):
    """The defaults are those of POGEMA 1.4.0."""

    model_config = ConfigDict(extra="allow")
    collision_system: Literal["soft", "priority", "block_both"] = "priority"
    on_target: Literal["nothing", "restart", "finish"] = "finish"
    max_episode_steps: Annotated[Whole, Field(ge=1, le=MAX_CYCLES)] = 64
    obs_radius: Annotated[Whole, Field(ge=1, le=MAX_VIEW_RADIUS)] = 5
    # Without scenarios.
    seed: Many[Annotated[Whole, Field(ge=0)]] | None = None
    num_agents: Many[Annotated[Whole, Field(ge=1, le=MAX_AGENTS)]] | None = None
    map_name: Many[Name] | None = None
    map: Any = None
    size: _Side = 8
    width: _Side | None = None
    height: _Side | None = None
    density: Annotated[Number, Field(ge=0, le=1)] = 0.3

    @property
    def lifelong_steps(self) -> int | None:
        return self.max_episode_steps if self.on_target == "restart" else None

    def env_options(self) -> dict[str, Any]:
        return {
            "on_collision": "block",
            **_ON_TARGET[self.on_target],
            "max_cycles": self.max_episode_steps,
            "view_radius": self.obs_radius,
        }

    def unplayable(self) -> list[str]:
        """Return each setting that the env has no rule for, with its fix."""
        found = []
        if self.collision_system != "soft":
            origin = "" if "collision_system" in self.model_fields_set else ", which is POGEMA's default"
            found.append(f"collision_system is {self.collision_system}{origin} (set it to soft)")
        for key, value in (self.model_extra or {}).items():
            is_usual = value is None or _USUAL.get(key) == value
            if key not in _OF_NO_CONSEQUENCE and not is_usual:
                found.append(f"{key} is set (remove it)")
        return found
