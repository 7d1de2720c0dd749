"""Agents that were written for POGEMA. docs/pogema.md says what they are shown."""

from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ndmapf_env import InputError, Instance
from ndmapf_env.arrays import Array, BoolArray, IntArray
from ndmapf_env.checks import InputTypeError, Unsupported, check_choice, check_int
from ndmapf_env.model.grid import STEPS, Grid
from ndmapf_env.protocol import stacked
from ndmapf_env.sim.observation import has_vanished
from planners.errors import NotPlanned, require_instance
from planners.observations import Observations, goals_in, read

OBSERVATION_TYPES = ("default", "POMAPF", "MAPF")
_MOST_RADIUS = 128


def _as_tuples(cells: IntArray) -> list[tuple[int, int]]:
    return [(row, col) for row, col in cells.tolist()]


class PogemaAgent:
    """This wrapper plays an agent that was written for POGEMA. Call `plan(instance)` to give it the map.

    The agent sees what POGEMA would show, whatever the env's own view. An agent in transit is shown on the
    cell that it left.

    Args:
        agent: An object with `act(list of observations) -> list of actions`, and optionally `reset_states()`.
        observation_type: POGEMA's kind of observation: "default", "POMAPF" or "MAPF".
        radius: How far the agent sees, which is POGEMA's `obs_radius`.
    """

    def __init__(self, agent: Any, observation_type: str = "POMAPF", radius: int = 5) -> None:
        if isinstance(agent, type) or not callable(getattr(agent, "act", None)):
            raise InputTypeError(f"PogemaAgent takes an object with act(list), not {agent!r}.")
        self.agent = agent
        self.observation_type = check_choice(observation_type, "observation type", OBSERVATION_TYPES)
        self.radius = check_int(radius, "radius", 1, _MOST_RADIUS)
        self._instance: Instance | None = None
        self._is_fresh = False

    @property
    def track(self) -> str:
        """With global positions it knows where everybody is."""
        return "team" if self.observation_type == "MAPF" else "local"

    def plan(self, instance: Instance) -> None:
        """Remember the instance. Raises `Unsupported` if it is not on a grid."""
        grid = require_instance(instance).graph
        if not isinstance(grid, Grid):
            raise Unsupported("POGEMA's observations exist on grids alone.")
        self._instance = instance
        self._cells = grid.cells + self.radius
        # Around the map is one ring of wall, and beyond that all is free.
        walled = np.pad(grid.obstacles, 1, constant_values=True)
        self._obstacles = np.pad(walled, self.radius - 1).astype(float)
        self._is_fresh = False

    def reset(self) -> None:
        """Begin an episode, and call the wrapped agent's `reset_states` if it has one."""
        if hasattr(self.agent, "reset_states"):
            self.agent.reset_states()
        self._is_fresh = True

    def act(self, obs: Observations) -> dict[str, int]:
        """Return each agent's action, which the wrapped agent chooses from POGEMA's observations."""
        instance = self._instance
        if instance is None:
            raise NotPlanned(self)
        seen = read(obs, instance, follows_goals=True)
        if len(seen.agents) != instance.num_agents and not instance.vanishes:
            raise InputError(f"A POGEMA agent acts for all {instance.num_agents} agents, not {len(obs)}.")
        if seen.time == 0 and not self._is_fresh:
            self.reset()
        self._is_fresh = False
        order = seen.agents.argsort()
        later_goals = goals_in(obs)
        goals = instance.goal_indices if later_goals is None else later_goals[order]
        vertices = goals.copy()
        vertices[seen.agents] = seen.vertices
        is_present = np.zeros(len(goals), bool)
        is_present[seen.agents] = ~has_vanished(stacked(obs, ("view", "goal_offset", "action_mask")))
        shown = self._shown(
            is_present, *(self._cells[at] for at in (instance.start_indices, vertices, goals))
        )
        actions = self._checked(self.agent.act(shown), len(shown))
        return {name: actions[agent] for name, agent in zip(obs, seen.agents.tolist())}

    def _windows(self, plane: Array, cells: IntArray) -> Array:
        side = 2 * self.radius + 1
        rows, cols = (cells - self.radius).T
        return sliding_window_view(plane, (side, side))[rows, cols].astype(np.float32)

    def _shown(self, is_present: BoolArray, starts: IntArray, cells: IntArray, goals: IntArray) -> list[Any]:
        """Return POGEMA's observations. All arrays are new, because some agents write into them."""
        occupied = np.zeros(self._obstacles.shape, bool)
        occupied[tuple(cells[is_present].T)] = True
        obstacles = self._windows(self._obstacles, cells)
        agents = self._windows(occupied, cells)
        if self.observation_type == "default":
            targets = np.zeros_like(agents)
            rows, cols = (goals - cells).clip(-self.radius, self.radius).T + self.radius
            targets[np.arange(len(cells)), rows, cols] = 1
            return list(np.stack([obstacles, agents, targets], axis=1))
        columns: dict[str, Any] = {
            "obstacles": obstacles,
            "agents": agents,
            "xy": _as_tuples(cells - starts),
            "target_xy": _as_tuples(goals - starts),
        }
        if self.observation_type == "MAPF":
            columns["global_obstacles"] = [self._obstacles.copy()] * len(cells)
            columns["global_xy"] = _as_tuples(cells)
            columns["global_target_xy"] = _as_tuples(goals)
        return [dict(zip(columns, row)) for row in zip(*columns.values())]

    @staticmethod
    def _checked(answer: Any, agents: int) -> list[int]:
        try:
            actions = [np.asarray(action).item() for action in answer]
        except (TypeError, ValueError):
            actions = []
        is_each_an_action = all(action in range(len(STEPS)) for action in actions)
        if isinstance(answer, dict) or len(actions) != agents or not is_each_an_action:
            raise InputError(
                f"A POGEMA agent returns a list of {agents} actions from 0 to 4, not {answer!r:.200}."
            )
        return [int(action) for action in actions]
