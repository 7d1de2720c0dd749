"""The PettingZoo environment."""

import warnings
from array import array
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium import spaces
from pettingzoo import AECEnv, ParallelEnv
from pettingzoo.utils.conversions import parallel_to_aec

from ndmapf_env.arrays import Array, BoolArray, IntArray
from ndmapf_env.checks import InputError, InputTypeError, check_choice
from ndmapf_env.draws import checked_seed
from ndmapf_env.envs.infos import templates
from ndmapf_env.model.instance import Instance
from ndmapf_env.render.frame import Frame, frame_of
from ndmapf_env.render.screen import FRAMES_A_SECOND, RENDER_MODES, Screen
from ndmapf_env.sim.observation import AGENT_INDEX, GOAL, OWN_HEADING, TIME, VERTEX, Observations
from ndmapf_env.sim.scoring import at_goals, blank_result, steps_since_vanishing
from ndmapf_env.sim.simulator import Simulator, Source
from ndmapf_env.sim.snapshot import Snapshot, snapshots
from ndmapf_env.sim.transition import RUNNING, TERMINATED, TRUNCATED, Rules

Observation = Any
"""One agent's: a dict of arrays or one array, as the option `observation` says."""
Infos = dict[str, dict[str, Any]]


class EpisodeError(InputError, RuntimeError):
    """An env was used before `reset`, or after its episode ended."""


def given_instance(options: Mapping[str, Any] | None) -> Any:
    """Return the instance among `reset`'s options, if any. Other keys are for wrappers, and are ignored."""
    if options is not None and not isinstance(options, Mapping):
        raise InputTypeError(f'options must be a dict such as {{"instance": ...}}, not {options!r}.')
    return options.get("instance") if options else None


class PathFindingEnv(ParallelEnv[str, Observation, int]):
    """This is the class of the env that `parallel_env` returns.

    The docstring of that function has the rules.
    """

    metadata = {  # noqa: RUF012
        "name": "ndmapf_v0",
        "render_modes": list(RENDER_MODES),
        "render_fps": FRAMES_A_SECOND,
        "is_parallelizable": True,
    }
    _last_infos: Mapping[str, dict[str, Any]] = {}

    def __init__(
        self, instance: Source, *, render_mode: str | None = None, state: str | None = None, **options: Any
    ) -> None:
        self.render_mode = (
            None if render_mode is None else check_choice(render_mode, "render_mode", RENDER_MODES)
        )
        self._sim = sim = Simulator(instance, 1, options)
        self.possible_agents = [f"agent_{index}" for index in range(sim.num_agents)]
        self.agents: list[str] = []
        self.observation_spaces = dict.fromkeys(self.possible_agents, sim.space)
        self.action_spaces = {name: sim.action_space() for name in self.possible_agents}
        self._state = sim.central_state(state)
        self.state_space = self._state.space
        self._screen = Screen(FRAMES_A_SECOND)
        self._fresh_copy = False
        self._legal = frozenset(range(sim.num_actions))
        self._has_flat_infos = sim.options.infos == "flat"
        self._has_mask_in_observation = sim.options.observation in ("dict", "masked")
        self._has_headings = self.instance.headings is not None
        self._wrappers_seed: int | None = None
        self._infos = templates(blank_result(sim.rules.lifelong) if self._has_flat_infos else {})

    @property
    def rules(self) -> Rules:
        return self._sim.current_rules

    @property
    def instance(self) -> Instance:
        """The instance of the current episode."""
        return self._sim.instances[0]

    @property
    def on_goal(self) -> str:
        return self._sim.options.on_goal

    @property
    def max_cycles(self) -> int:
        return self.rules.max_cycles

    @max_cycles.setter
    def max_cycles(self, value: int) -> None:
        self._sim.change(max_cycles=value)

    @cached_property
    def np_random(self) -> np.random.Generator:
        """For wrappers, such as SuperSuit's frame skip. Each reset seeds it. The env never draws from it."""
        return np.random.default_rng(self._wrappers_seed)

    def observation_space(self, agent: str) -> spaces.Space[Any]:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> spaces.Space[Any]:
        return self.action_spaces[agent]

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[dict[str, Observation], Infos]:
        """Begin an episode, and return the observations and the infos, each by agent name.

        Args:
            seed: The seed of every random draw, and of the instance if that is sampled. By default it follows
                from the last seed.
            options: With `{"instance": ...}`, this episode is played on that instance.
        """
        if seed is None:
            # Vectorisers copy an env, seeded or not, and reset the copies unseeded. Those must differ.
            cloned = self._fresh_copy and self._sim.state.episodes["time"][0] == 0
            seed = self._sim.fresh_seed(0) if cloned else self._sim.next_seed(0)
        seed, given = checked_seed(seed), given_instance(options)
        instance = self._sim.instance_for(seed, given)
        self._sim.start([0], [seed], instance, given is not None)
        self._fresh_copy = False
        self._wrappers_seed = seed
        self.__dict__.pop("np_random", None)
        self._names = self.possible_agents[: instance.num_agents]
        self.agents = self._names.copy()
        seen = self._sim.observe(np.zeros(1, np.int64))
        # Making small objects is most of a step's cost, so what does not change is made once an episode.
        self._all_false = dict.fromkeys(self._names, False)
        self._all_true = dict.fromkeys(self._names, True)
        self._waits: dict[str, int] = {}  # of the agents that have left
        self._padding = [0] * (len(self.possible_agents) - len(self._names))
        observations, infos = self._report(seen)
        self._repeat_the_end(infos)
        return observations, infos

    def _repeat_the_end(self, infos: Infos) -> None:
        """SuperSuit's vectoriser marks an episode's last infos, resets, and writes the new infos over them.

        Flat infos have the same keys at a reset, so there they must hold the result once more.
        """
        for name, last in self._last_infos.items():
            if "terminal_observation" in last and name in infos:
                infos[name] |= {key: last[key] for key in self._infos[0] if key in last}
        self._last_infos = {}

    def step(
        self, actions: Mapping[str, Any]
    ) -> tuple[dict[str, Observation], dict[str, float], dict[str, bool], dict[str, bool], Infos]:
        """Play one timestep.

        Args:
            actions: An action for each agent name. An agent that is in transit or has left may be left out.

        Returns:
            The observations, rewards, terminations, truncations and infos, each by agent name.

        Raises:
            InputError: If an action is missing or invalid, or no episode is running.
        """
        if not self.agents:
            if self._is_closing_step(actions):
                return {}, {}, {}, {}, {}
            raise EpisodeError(
                f"The episode has {'ended' if self._sim.started else 'not begun'}; call reset()."
            )
        seen, rewards = self._sim.step(self._checked(actions))
        status = int(self._sim.state.episodes["status"][0])
        observations, infos = self._report(seen)
        if status != RUNNING:
            self.agents = []
            result = self.result()
            for info in infos.values():
                info.update(result if self._has_flat_infos else {"result": result.copy()})
            self._last_infos = infos if self._has_flat_infos else {}
        terminations = (self._all_true if status == TERMINATED else self._all_false).copy()
        truncations = (self._all_true if status == TRUNCATED else self._all_false).copy()
        returned = observations, self._by_name(rewards[0].tolist()), terminations, truncations, infos
        return self._without_the_vanished(returned) if self._sim.rules.vanishes else returned

    def _without_the_vanished(self, returned: Any) -> Any:
        """Terminate the agents that have just vanished, and leave out those that did so before."""
        since = self._by_name(steps_since_vanishing(*self._sim.state)[0].tolist())
        self.agents = [name for name in self.agents if since[name] < 0]
        present = [name for name, steps in since.items() if steps <= 0]
        for name in present:
            if since[name] == 0:
                returned[2][name], returned[3][name] = True, False
                self._waits[name] = 0
        return tuple({name: values[name] for name in present} for values in returned)

    def _by_name(self, values: Iterable[Any]) -> dict[str, Any]:
        """Return the values by agent name. Filling a copy is faster than growing a new dict."""
        filled: dict[str, Any] = self._all_false.copy()
        filled.update(zip(self._names, values))
        return filled

    def _is_closing_step(self, actions: Any) -> bool:
        """SuperSuit's black death sees the end only in a step without agents. It takes the array forms."""
        is_empty = isinstance(actions, Mapping) and not actions
        is_an_array_form = self._sim.options.observation in ("flat", "bytes", "image")
        return is_empty and self._sim.started and is_an_array_form

    def _checked(self, actions: Mapping[str, Any]) -> IntArray:
        names = self._names
        count = self._sim.num_actions
        if self._waits and isinstance(actions, Mapping):
            actions = {**self._waits, **actions}
        try:
            values = list(map(actions.__getitem__, names))
            if len(actions) == len(names) and self._legal.issuperset(values) and type(values[0]) is not bool:
                # This conversion is fast, and accepts only integers.
                chosen = array("q", values + self._padding)
                return np.ndarray((1, len(chosen)), np.int64, chosen)
        except (AttributeError, LookupError, TypeError, ValueError):
            pass
        if not isinstance(actions, Mapping):
            raise InputTypeError(
                f"step takes a dict from agent name to action, not a {type(actions).__name__}."
            )
        for name, action in actions.items():
            if name not in self._all_false:
                raise InputError(f"There is no agent {name!r}; the agents are {names[0]} to {names[-1]}.")
            value = np.asarray(action, dtype=object if isinstance(action, list | tuple) else None)
            if value.shape or value.dtype.kind not in "iu" or not 0 <= value < count:
                raise InputError(
                    f"The action {action!r} of {name} is not a whole number from 0 to {count - 1}."
                )
        for name, elapsed in zip(names, self._sim.state.agents["elapsed"][0]):
            if name not in actions and elapsed == 0:
                raise InputError(f"The action of {name} is missing; only agents in transit may be left out.")
        return np.array([[int(actions.get(name, 0)) for name in names] + self._padding], np.int64)

    def _report(self, seen: Observations) -> tuple[dict[str, Observation], Infos]:
        if self.render_mode == "human":
            self.render()
        infos = self._infos_of(seen)
        for key, rows in self._sim.neighbours(seen).items():
            for info, own in zip(infos.values(), rows[0]):
                info[key] = own
        return self._observations(seen), infos

    def _observations(self, seen: Observations) -> dict[str, Observation]:
        form = self._sim.options.observation
        if form == "dict":
            return self._dicts(seen)
        if form == "masked":
            rows = zip(self._names, self._sim.in_form(seen)["observation"][0], seen.action_mask[0])
            return {name: {"observation": flat, "action_mask": mask} for name, flat, mask in rows}
        return self._by_name(self._sim.in_form(seen)[0])

    def _infos_of(self, seen: Observations) -> Infos:
        infos = self._infos
        codes = seen.flags[0].tolist()
        if self._has_flat_infos:
            copies = [infos[code].copy() for code in codes]
            if not self._has_mask_in_observation:  # TorchRL fails on a second mask.
                for info, mask in zip(copies, seen.action_mask[0]):
                    info["action_mask"] = mask
            return self._by_name(copies)
        vertices = self.instance.graph.names
        rows = zip(self._names, codes, seen.indices[VERTEX, 0, :, 0].tolist())
        return {name: {"vertex": vertices[at], **infos[code]} for name, code, at in rows}

    def _dicts(self, seen: Observations) -> dict[str, Observation]:
        views = self._sim.views(seen)[0]
        rows = zip(
            self._names,
            seen.action_mask[0],
            seen.indices[AGENT_INDEX, 0],
            seen.goal_offset[0],
            seen.indices[TIME, 0],
            seen.indices[VERTEX, 0],
            views,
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
            for name, mask, agent, goal, time, at, view in rows
        }
        if self._sim.rules.lifelong:
            for own, goal in zip(observations.values(), seen.indices[GOAL, 0]):
                own["goal"] = goal
        if self._has_headings:
            for own, heading in zip(observations.values(), seen.indices[OWN_HEADING, 0]):
                own["heading"] = heading
        return observations

    def result(self) -> dict[str, Any]:
        """Return the episode's result. If it is still running, that is as if the step limit were now."""
        return self._sim.result(0)

    @property
    def has_default_limit(self) -> bool:
        """Whether neither an argument, nor the instance, nor its sampler has set `max_cycles`."""
        return self._sim.has_default_limit

    def episode_statistics(self) -> dict[str, Array]:
        """Return the episode's result so far, with what else the evaluation records, as arrays of one."""
        return self._sim.episode_statistics(np.zeros(1, np.int64))

    def succeeded(self, agent: int) -> bool:
        """Return whether the agent with the number `agent` is at its goal, and has not collided in this
        episode.
        """
        agents = self._sim.state.agents[0]
        return bool(at_goals(agents, self._sim.rules)[agent] and not agents["ever_collided"][agent])

    def _require_reset(self) -> None:
        if not self._sim.started:
            raise EpisodeError("The episode has not begun; call reset().")

    def state(self) -> Array:
        """Return the state of the whole episode as one vector.

        With `state="world"` it is scaled, and includes the map.
        """
        self._require_reset()
        return self._state(self._sim.instances, self._sim.state)[0]

    def latest_actions(self) -> IntArray:
        """Return the action that each agent began last. A masked one has become a wait."""
        return self._sim.state.agents["action"][0, : self.instance.num_agents].copy()

    def in_transit(self) -> BoolArray:
        return self._sim.state.agents["elapsed"][0, : self.instance.num_agents] > 0

    def snapshots(self) -> list[Snapshot]:
        """Return what a central controller may know of the episode, as a list of one."""
        self._require_reset()
        return snapshots(self._sim)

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
        return {**vars(self), "_fresh_copy": True, "_screen": Screen(FRAMES_A_SECOND)}


def parallel_env(
    instance: Source,
    *,
    on_collision: str | None = None,
    max_cycles: int | None = None,
    stop_at_goals: bool | None = None,
    view_radius: int | None = None,
    render_mode: str | None = None,
    **options: Any,
) -> PathFindingEnv:
    """Create a PettingZoo parallel env in which moves take random time and may turn the wrong way.

    **Actions.** Action 0 waits. On grids, 1 to 4 go up, down, left and right. On other graphs, action k takes
    the vertex's k-th edge. A move into a wall is a wait, and the action of an agent in transit is ignored.
    If the instance has headings, an action for another direction than the agent faces turns it a quarter.

    **Observations.** Learners use `view`, `goal_offset` and `action_mask`. Offline policies, which are
    computed in advance, use `agent`, `vertex` and `time`.

    **Rewards.** An agent's return is minus the time of its last arrival at its goal, minus
    `collision_penalty` for each step in which it collides. With lifelong goals it earns 1 at each goal.

    **Episode end.** An episode terminates when all agents stand on their goals, and is truncated at
    `max_cycles`. With lifelong goals it is always truncated. The last infos have the `result`.

    **Options.** One that is not given is the instance's own (`env_options`), and otherwise the default.

    Args:
        instance: An `Instance` or its file, the name of a preset, or a function from a seed to an instance.
        on_collision: "count" records a collision and continues, "terminate" ends the episode, and "block"
            prevents the collision. The default is "count".
        max_cycles: The step limit. By default it is the preset's, or else four times the longest expected
            trip, twelve times the longest duration of a move, and at least 256.
        stop_at_goals: Whether the episode ends when all agents stand on their goals. By default it does.
        view_radius: How far an agent sees, by default 5. A view on a grid has 2 × `view_radius` + 1 cells on
            each side.
        render_mode: "ansi" for text, "rgb_array" for a picture, or "human" for a window.
        **options: Any of the other parameters below.

    Other Parameters:
        observation (str): The form of an observation: "dict", "flat", "bytes", "image" or "masked".
        infos (str): "full" for nested infos, or "flat" for infos that hold only numbers and arrays.
        mask (str): "walls" masks moves into walls, and "right_of_way" also masks moves that could collide.
            A masked move is a wait. With "handshake", so is a move that the neighbours do not grant.
        neighbours (int): How many of the nearest agents in view each info lists, as `neighbours` and
            `neighbour_offsets`.
        state (str): What `env.state()` holds: "agents", or "world" to include the map.
        on_goal (str): "stay" for one goal each, "next" for lifelong goals, or "vanish" for agents that are
            terminated at their goals and leave the map.
        ties (str): Who gets a contested vertex under "block": "random", or "index" for the lowest number.
            The latter is POGEMA's rule, by which an agent that starts on its goal vanishes only after a step.
        max_agents (int): The largest number of agents that a sampler of your own returns.
        collision_penalty (float): What an agent pays for a step with a collision. The default is 5.
        charge_leaving (bool): Whether an agent that leaves its goal pays for its time there. By default it
            does.
        shaping (float): The weight of each step's fall in cost-to-go in the reward. The default is 0.

    Returns:
        The env. Call its `reset` before the first `step`.

    Raises:
        InputError: If the instance or an option is invalid.

    Examples:
        >>> env = parallel_env("tiny")
        >>> obs, infos = env.reset(seed=0)
        >>> while env.agents:
        ...     obs, rewards, terminations, truncations, infos = env.step(dict.fromkeys(env.agents, 0))
        >>> infos["agent_0"]["result"]["success"]
        False
    """
    options |= {"on_collision": on_collision, "stop_at_goals": stop_at_goals, "view_radius": view_radius}
    return PathFindingEnv(instance, render_mode=render_mode, max_cycles=max_cycles, **options)


def aec_env(instance: Source, **options: Any) -> AECEnv[str, Observation, int]:
    """Create the same env as `parallel_env`, in PettingZoo's turn-based (AEC) form.

    Args:
        instance: An `Instance` or its file, the name of a preset, or a function from a seed to an instance.
        **options: Options of `parallel_env`.

    Returns:
        The env.
    """
    return parallel_to_aec(parallel_env(instance, **options))
