"""The PettingZoo environment."""

import secrets
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from gymnasium import spaces
from pettingzoo import AECEnv, ParallelEnv
from pettingzoo.utils.conversions import parallel_to_aec

from ndmapf_env.arrays import Array, IntArray
from ndmapf_env.checks import MAX_CYCLES, MAX_DEGREE, MAX_SIDE, MAX_VERTICES, InputError, choice
from ndmapf_env.model.grid import Grid
from ndmapf_env.model.instance import Instance
from ndmapf_env.render.frame import Frame, frame_of
from ndmapf_env.render.screen import RENDER_MODES, Screen
from ndmapf_env.sim.observation import Observations
from ndmapf_env.sim.simulator import Simulator, Source
from ndmapf_env.sim.transition import RUNNING, TERMINATED, TRUNCATED

Observation = dict[str, Array]
Infos = dict[str, dict[str, Any]]


class EpisodeError(InputError, RuntimeError):
    """An env was used before `reset`, or after its episode ended."""


class PathFindingEnv(ParallelEnv[str, Observation, int]):
    """Multi-agent path finding in which moves take random time and may turn the wrong way.

    Actions: 0 waits. On grids 1 to 4 go up, down, left and right; on other graphs k takes the vertex's k-th
    edge. A masked action is a wait, and the action of an agent in transit is ignored.

    Observations: `view`, `goal_offset` and `action_mask` for learners; `agent`, `vertex` and `time` for
    offline policies.

    Rewards: an agent's return is minus the time of its last arrival at its goal, less `collision_penalty`
    for each step in which it collides.

    Episode end: terminated when all agents stand on their goals, truncated at `max_cycles`.
    """

    metadata = {  # noqa: RUF012
        "name": "ndmapf_v0",
        "render_modes": list(RENDER_MODES),
        "render_fps": 4,
        "is_parallelizable": True,
    }

    def __init__(self, instance: Source, *, render_mode: str | None = None, **options: Any) -> None:
        self.render_mode = None if render_mode is None else choice(render_mode, "render_mode", RENDER_MODES)
        self._sim = sim = Simulator(instance, 1, options)
        self.possible_agents = [f"agent_{index}" for index in range(sim.num_agents)]
        self.agents: list[str] = []
        self.observation_spaces = dict.fromkeys(self.possible_agents, sim.space)
        self.action_spaces = {name: spaces.Discrete(sim.num_actions) for name in self.possible_agents}
        ends = [MAX_SIDE] * 4 if isinstance(self.instance.graph, Grid) else [MAX_VERTICES] * 2
        high = np.array([*ends, MAX_DEGREE, MAX_CYCLES] * sim.num_agents + [MAX_CYCLES], np.float32)
        self.state_space = spaces.Box(np.zeros_like(high), high)
        self._screen = Screen(self.metadata["render_fps"])
        self._fresh_copy = False
        self._legal = frozenset(range(sim.num_actions))
        self._flags = [dict.fromkeys(self.possible_agents, flag) for flag in (False, True)]

    @property
    def instance(self) -> Instance:
        """The instance of the current episode."""
        return self._sim.instances[0]

    @property
    def max_cycles(self) -> int:
        return self._sim.rules.max_cycles

    @max_cycles.setter
    def max_cycles(self, value: int) -> None:
        self._sim.rules = replace(self._sim.options, max_cycles=value).rules()

    def observation_space(self, agent: str) -> spaces.Space[Any]:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> spaces.Space[Any]:
        return self.action_spaces[agent]

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[dict[str, Observation], Infos]:
        if seed is None:
            # Vectorisers copy an env, seeded or not, and reset the copies unseeded. Those must differ.
            cloned = self._fresh_copy and self._sim.state.episodes["time"][0] == 0
            seed = secrets.randbits(63) if cloned else self._sim.next_seed(0)
        self._sim.start(0, seed)
        self._sim.started, self._fresh_copy = True, False
        self.agents = self.possible_agents.copy()
        seen = self._sim.observe(np.zeros(1, np.int64))
        # Making small arrays is most of a step's cost, so what does not change is made once an episode.
        self._numbers = list(seen.agent[0])
        return self._report(seen)

    def step(
        self, actions: Mapping[str, Any]
    ) -> tuple[dict[str, Observation], dict[str, float], dict[str, bool], dict[str, bool], Infos]:
        if not self.agents:
            raise EpisodeError(
                f"The episode has {'ended' if self._sim.started else 'not begun'}; call reset()."
            )
        seen, rewards = self._sim.step(self._checked(actions))
        names, status = self.possible_agents, int(self._sim.state.episodes["status"][0])
        observations, infos = self._report(seen)
        if status != RUNNING:
            self.agents = []
            result = self._sim.result(0)
            for info in infos.values():
                info["result"] = result.copy()
        terminations = self._flags[status == TERMINATED].copy()
        truncations = self._flags[status == TRUNCATED].copy()
        return observations, dict(zip(names, rewards[0].tolist())), terminations, truncations, infos

    def _checked(self, actions: Mapping[str, Any]) -> IntArray:
        names, count = self.possible_agents, self._sim.num_actions
        try:
            values = list(map(actions.__getitem__, names))
            if len(actions) == len(names) and self._legal.issuperset(values):
                chosen = np.array([values])
                if chosen.dtype.kind in "iu":
                    return chosen.astype(np.int64, copy=False)
        except (AttributeError, LookupError, TypeError, ValueError):
            pass
        if not isinstance(actions, Mapping):
            raise InputError(f"step takes a dict from agent name to action, not a {type(actions).__name__}.")
        for name, action in actions.items():
            if name not in self.action_spaces:
                raise InputError(f"There is no agent {name!r}; the agents are {names[0]} to {names[-1]}.")
            value = np.asarray(action, dtype=object if isinstance(action, list | tuple) else None)
            if value.shape or value.dtype.kind not in "iu" or not 0 <= value < count:
                raise InputError(
                    f"The action {action!r} of {name} is not a whole number from 0 to {count - 1}."
                )
        for name, elapsed in zip(names, self._sim.state.agents["elapsed"][0]):
            if name not in actions and elapsed == 0:
                raise InputError(f"The action of {name} is missing; only agents in transit may be left out.")
        return np.array([[int(actions.get(name, 0)) for name in names]], np.int64)

    def _report(self, seen: Observations) -> tuple[dict[str, Observation], Infos]:
        if self.render_mode == "human":
            self.render()
        names, vertices, agents = self.possible_agents, self.instance.graph.names, self._sim.state.agents[0]
        time = seen.time[0, 0]
        rows = zip(
            names, seen.action_mask[0], self._numbers, seen.goal_offset[0], seen.vertex[0], seen.views[0]
        )
        observations = {
            name: {
                "action_mask": mask,
                "agent": agent,
                "goal_offset": goal,
                "time": time,
                "vertex": at,
                "view": view,
            }
            for name, mask, agent, goal, at, view in rows
        }
        columns = agents["vertex"].tolist(), agents["elapsed"].tolist(), agents["collided"].tolist()
        infos = {
            name: {"vertex": vertices[at], "in_transit": elapsed > 0, "collided": collided}
            for name, at, elapsed, collided in zip(names, *columns)
        }
        return observations, infos

    def _require_reset(self) -> None:
        if not self._sim.started:
            raise EpisodeError("The episode has not begun; call reset().")

    def state(self) -> Array:
        """For each agent its vertex, goal, action under way and steps in transit; then the time."""
        self._require_reset()
        agents, graph = self._sim.state.agents[0], self.instance.graph
        ends = [
            graph.cells[agents[end]] if isinstance(graph, Grid) else agents[end] for end in ("vertex", "goal")
        ]
        table = np.column_stack([*ends, agents["action"] * (agents["elapsed"] > 0), agents["elapsed"]])
        return np.append(table, self._sim.state.episodes["time"]).astype(np.float32)

    def _frame(self) -> Frame:
        self._require_reset()
        return frame_of(self.instance, self._sim.state.agents[0], int(self._sim.state.episodes["time"][0]))

    def render(self) -> Array | str | None:
        if self.render_mode is None:
            warnings.warn(f"Pass render_mode to the env: one of {', '.join(RENDER_MODES)}.", stacklevel=2)
            return None
        return self._screen.show(self.instance, self._frame(), self.render_mode)

    def close(self) -> None:
        self._screen.close()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_fresh_copy": True, "_screen": Screen(self.metadata["render_fps"])}


def parallel_env(
    instance: Source,
    *,
    on_collision: str = "count",
    max_cycles: int | None = None,
    stop_at_goals: bool = True,
    view_radius: int = 5,
    render_mode: str | None = None,
    **rewards: Any,
) -> PathFindingEnv:
    """The PettingZoo parallel env for an instance, a sampler (seed -> instance) or a preset's name.

    `max_cycles` is 256 unless a preset has its own. The reward options are `collision_penalty`,
    `charge_leaving` and `shaping`.
    """
    options = {"on_collision": on_collision, "stop_at_goals": stop_at_goals, "view_radius": view_radius}
    if max_cycles is not None:
        options["max_cycles"] = max_cycles
    return PathFindingEnv(instance, render_mode=render_mode, **options, **rewards)


def aec_env(instance: Source, **options: Any) -> AECEnv[str, Observation, int]:
    """The same env in PettingZoo's turn-by-turn form."""
    return parallel_to_aec(parallel_env(instance, **options))
