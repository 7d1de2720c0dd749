"""The section `environment` of a POGEMA configuration, and our env's options for it."""

from typing import Annotated, Any, Literal, TypeVar

from pydantic import BeforeValidator, ConfigDict, Field, ValidationError

from ndmapf_env.checks import MAX_AGENTS, MAX_CYCLES, MAX_SIDE, MAX_VIEW_RADIUS
from ndmapf_env.files.schema import Number, Section, Whole

Value = TypeVar("Value")

_OF_NO_CONSEQUENCE = {"name", "with_animation", "observation_type", "use_maps", "integration", "auto_reset"}
_USUAL = {"empty_outside": True, "persistent": False}
_USUAL_STEPS = 64
_USUAL_RADIUS = 5
_SHOWN = 40  # characters of a value in a message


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
    model_config = ConfigDict(extra="allow")
    collision_system: Literal["soft", "priority", "block_both"] | None = None
    on_target: Literal["nothing", "restart", "finish"] | None = None
    max_episode_steps: Annotated[Whole, Field(ge=1, le=MAX_CYCLES)] | None = None
    obs_radius: Annotated[Whole, Field(ge=1)] | None = None
    # Without scenarios.
    seed: Many[Annotated[Whole, Field(ge=0)]] | None = None
    num_agents: Many[Annotated[Whole, Field(ge=1, le=MAX_AGENTS)]] | None = None
    map_name: Many[Name] | None = None
    map: Any = None
    size: _Side = 8
    width: _Side | None = None
    height: _Side | None = None
    density: Annotated[Number, Field(ge=0, le=1)] = 0.3

    @classmethod
    def as_far_as_understood(cls, given: dict[str, Any]) -> "Environment":
        """For a file with scenarios, which needs none of it. Any other setting is not honoured."""
        settings = {}
        for key, value in given.items():
            try:
                cls.model_validate({key: value})
                settings[key] = value
            except ValidationError:
                settings[f"{key}: {str(value)[:_SHOWN]}"] = True
        return cls.model_validate(settings)

    @property
    def radius(self) -> int:
        return self.obs_radius or _USUAL_RADIUS

    @property
    def lifelong_steps(self) -> int | None:
        return (self.max_episode_steps or _USUAL_STEPS) if self.on_target == "restart" else None

    def env_options(self) -> dict[str, Any]:
        """Return the env's options for the settings that the file gives."""
        options = {
            "on_collision": self.collision_system and "block",
            "on_goal": self.on_target and ("next" if self.on_target == "restart" else "stay"),
            "max_cycles": self.max_episode_steps or self.lifelong_steps,
            "view_radius": self.obs_radius and min(self.obs_radius, MAX_VIEW_RADIUS),
        }
        return {name: value for name, value in options.items() if value is not None}

    def not_honoured(self) -> list[str]:
        found = []
        if self.collision_system not in (None, "soft"):
            found.append(f"collision_system: {self.collision_system} (it is played as soft)")
        if self.on_target == "finish":
            found.append("on_target: finish (agents stay on the map)")
        if self.radius > MAX_VIEW_RADIUS:
            found.append(f"obs_radius: {self.radius} (the env's view ends at {MAX_VIEW_RADIUS})")
        for key, value in (self.model_extra or {}).items():
            is_usual = value is None or _USUAL.get(key) == value
            if key not in _OF_NO_CONSEQUENCE and not is_usual:
                found.append(f"{key} (it is ignored)")
        return found
