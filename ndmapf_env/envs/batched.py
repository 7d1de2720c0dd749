"""Many episodes at once, with arrays in and out."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium import spaces

from ndmapf_env.arrays import Array, BoolArray, FloatArray, IntArray
from ndmapf_env.checks import InputError, check_bool, check_choice, check_int
from ndmapf_env.draws import checked_seed
from ndmapf_env.envs.infos import flag_arrays
from ndmapf_env.envs.parallel import EpisodeError, given_instance
from ndmapf_env.model.instance import Instance
from ndmapf_env.render.frame import frame_of
from ndmapf_env.render.screen import FRAMES_A_SECOND, RENDER_MODES, Screen
from ndmapf_env.sim.critic import AgentsState, WorldState
from ndmapf_env.sim.forms import each_array
from ndmapf_env.sim.observation import Observations
from ndmapf_env.sim.scoring import blank_result, in_play, steps_since_vanishing
from ndmapf_env.sim.simulator import Simulator, Source
from ndmapf_env.sim.snapshot import Snapshot, snapshots
from ndmapf_env.sim.transition import TERMINATED, TRUNCATED, Rules

ResetOptions = Mapping[str, Any] | None


class BatchedEnv:
    """This env steps many copies of `parallel_env` together, with arrays of the shape (env, agent, ...).

    Copy i plays exactly the episodes of a parallel env that is reset with its seed once, and without a seed
    after each episode. A finished copy is reset in the same step. The spaces are those of one agent.

    Args:
        instance: An `Instance` or its file, the name of a preset, or a function from a seed to an instance.
        num_envs: The number of copies.
        threads: The number of threads that share the copies.
        copy: If false, the next step may overwrite the arrays that a step returned, as in Gymnasium.
        state: What `state()` holds: "agents", or "world" to include the map. If it is given, the infos of a
            step also have the `final_state` of the copies that finish.
        **options: Options of `parallel_env`, such as `observation="bytes"`.

    Examples:
        >>> env = BatchedEnv("tiny", num_envs=16, observation="flat")
        >>> obs, infos = env.reset(seed=0)
        >>> obs, rewards, terminated, truncated, infos = env.step(np.zeros((16, 4), int))
        >>> rewards.shape
        (16, 4)
    """

    def __init__(
        self,
        instance: Source,
        num_envs: int,
        *,
        threads: int = 1,
        copy: bool = True,
        state: str | None = None,
        **options: Any,
    ) -> None:
        self._copies = check_bool(copy, "copy")
        self._sim = Simulator(instance, num_envs, options, threads)
        self._reused: Observations | None = None
        self._reports_final_states = state is not None
        self.num_envs = len(self._sim.instances)
        self.num_agents = self._sim.num_agents
        self.observation_space: Any = self._sim.space
        self.action_space: spaces.Discrete = self._sim.action_space()
        self._screens: dict[int, Screen] = {}
        if state is not None:
            self._state = self._sim.central_state(state)

    @cached_property
    def _state(self) -> AgentsState | WorldState:
        return self._sim.central_state(None)

    @property
    def state_space(self) -> spaces.Box:
        """The space of one copy's state."""
        return self._state.space

    def state(self) -> FloatArray:
        """Return the state of each copy for a central critic, as (env, entry).

        Row i is what `state()` of the matching parallel env returns. After a copy has finished, it is the
        first state of its next episode.
        """
        self._require_reset()
        return self._state(self._sim.instances, self._sim.state)

    @property
    def instances(self) -> list[Instance]:
        """The instance that each copy is playing."""
        return self._sim.instances.copy()

    @property
    def rules(self) -> Rules:
        """The rules that the episodes are played by. If their step limits differ, it has the highest."""
        return self._sim.current_rules

    def set_collision_penalty(self, penalty: float) -> None:
        """Change the penalty from the next step on, for a curriculum."""
        self._sim.change(collision_penalty=penalty)

    def snapshots(self) -> list[Snapshot]:
        """Return what a central controller may know of each copy's episode."""
        self._require_reset()
        return snapshots(self._sim)

    def _seeds(self, seed: int | Sequence[int] | None) -> list[int]:
        rows = range(self.num_envs)
        if seed is None:
            return [self._sim.next_seed(row) for row in rows]
        if not isinstance(seed, Sequence | np.ndarray):
            return [checked_seed(checked_seed(seed) + row) for row in rows]
        if len(seed) != self.num_envs:
            raise InputError(f"There are {len(seed)} seeds for {self.num_envs} envs.")
        return list(map(checked_seed, seed))

    def reset(
        self, seed: int | Sequence[int] | None = None, options: ResetOptions | list[ResetOptions] = None
    ) -> tuple[Any, dict[str, Any]]:
        """Begin a new episode in every copy, and return the observations and the infos.

        Args:
            seed: A seed for each copy, or one number, in which case copy i gets `seed + i`.
            options: With `{"instance": ...}`, each copy plays that instance first. A list has the options
                of each copy.
        """
        sim = self._sim
        seeds = self._seeds(seed)
        each = options if isinstance(options, list) else [options] * self.num_envs
        if len(each) != self.num_envs:
            raise InputError(f"There are {len(each)} options for {self.num_envs} envs.")
        given = list(map(given_instance, each))
        for row, instance in enumerate(list(map(sim.instance_for, seeds, given))):
            sim.start([row], [seeds[row]], instance, given[row] is not None)
        vars(self).pop("_active", None)
        seen = sim.observe(np.arange(self.num_envs))
        observations = sim.in_form(seen)
        nobody = np.zeros(0, np.int64)
        return observations, self._infos(seen, observations, nobody) | self._mask_info(seen)

    def step(self, actions: Array) -> tuple[Any, FloatArray, BoolArray, BoolArray, dict[str, Any]]:
        """Play one timestep in every copy.

        Args:
            actions: Whole numbers of the shape (env, agent).

        Returns:
            The observations, the rewards as (env, agent), terminated and truncated as (env,), and the infos.
            The infos hold `collided`, `blocked`, `in_transit` and `active` for this step. Their `result`,
            `final_observation` and `final_state` are dicts by the number of each copy that has just finished.
            `action_mask`, `neighbours` and `neighbour_offsets` go with the observations that are returned.
            With `on_goal="vanish"`, `vanished` says who has left, in this step or before.
        """
        sim = self._sim
        self._require_reset()
        seen, rewards = sim.step(self._checked(np.asarray(actions)), self._reused)
        self._reused = None if self._copies else seen
        status = sim.state.episodes["status"].copy()
        observations = sim.in_form(seen)
        finished = status.nonzero()[0]
        infos = self._infos(seen, observations, finished)
        if len(finished):
            for row in finished.tolist():
                seed = sim.next_seed(row)
                sim.start([row], [seed], sim.instance_for(seed))
            del self._active
            observations = sim.in_form(sim.observe(finished, into=seen))
        return observations, rewards, status == TERMINATED, status == TRUNCATED, infos | self._mask_info(seen)

    def _mask_info(self, seen: Observations) -> dict[str, Array]:
        """Return the mask and any neighbours that go with the observations, in arrays of their own."""
        is_in_use = self._sim.options.observation in ("dict", "masked")
        return {
            "action_mask": seen.action_mask.copy() if is_in_use else seen.action_mask
        } | self._sim.neighbours(seen)

    @cached_property
    def _active(self) -> BoolArray:
        return in_play(*self._sim.state)

    def _require_reset(self) -> None:
        if not self._sim.started:
            raise EpisodeError("The episodes have not begun; call reset().")

    def _checked(self, actions: Array) -> Array:
        shape = (self.num_envs, self.num_agents)
        count = self._sim.num_actions
        if actions.shape != shape or actions.dtype.kind not in "iu":
            raise InputError(
                f"actions must be whole numbers of shape {shape}, not {actions.dtype} {actions.shape}."
            )
        whole_numbers = np.array(actions, np.int64, order="C")
        if whole_numbers.view(np.uint64).max() >= count:  # So are the negative ones.
            env, agent = np.argwhere((actions < 0) | (actions >= count))[0]
            raise InputError(
                f"The action {actions[env, agent]} of env {env}, agent {agent} is not in 0..{count - 1}."
            )
        return whole_numbers

    def _infos(self, seen: Observations, observations: Any, finished: IntArray) -> dict[str, Any]:
        """Return the infos of a step, from before any copy is reset."""
        sim = self._sim
        infos: dict[str, Any] = flag_arrays(seen.flags)
        infos["active"] = self._active.copy()
        if sim.rules.vanishes:
            since = steps_since_vanishing(*sim.state)
            infos["active"] &= since <= 0
            infos["vanished"] = since >= 0
        results = sim.results(finished) if len(finished) else {}
        if self._reports_final_states:
            infos["final_state"] = self._final_states(finished)
        if sim.options.infos == "flat":
            return infos | self._flat_ends(observations, finished, results)
        infos["result"] = {}
        infos["final_observation"] = {}
        for at, row in enumerate(finished.tolist()):
            infos["result"][row] = {key: values[at].item() for key, values in results.items()}
            infos["final_observation"][row] = each_array(
                lambda array, row=row: array[row].copy(), observations
            )
        return infos

    def _final_states(self, finished: IntArray) -> Any:
        """Flat infos have the states of all copies, as they are before any reset."""
        if self._sim.options.infos == "flat":
            return self.state()
        return dict(zip(finished.tolist(), self.state()[finished])) if len(finished) else {}

    def _flat_ends(
        self, observations: Any, finished: IntArray, results: dict[str, Array]
    ) -> dict[str, Array]:
        """Return the results, which are 0 for the unfinished, and the observations before any reset."""
        blanks = blank_result(self._sim.rules.lifelong)
        ends = {key: np.full(self.num_envs, blank) for key, blank in blanks.items()}
        for key, values in results.items():
            ends[key][finished] = values
        final = each_array(np.copy, observations) if len(finished) or self._copies else observations
        named = final if isinstance(final, Mapping) else {"observation": final}
        return ends | {f"final_{key}": array for key, array in named.items()}

    def render(self, copy: int = 0, mode: str = "rgb_array") -> Array | str | None:
        """Render the copy with the number `copy`. `mode` is "ansi", "rgb_array" or "human"."""
        self._require_reset()
        copy = check_int(copy, "copy", 0, self.num_envs - 1)
        state = self._sim.state
        instance = self._sim.instances[copy]
        screen = self._screens.setdefault(copy, Screen(FRAMES_A_SECOND))
        frame = frame_of(instance, state.agents[copy], int(state.episodes["time"][copy]))
        return screen.show(instance, frame, check_choice(mode, "render mode", RENDER_MODES))

    def close(self) -> None:
        """Stop the env's threads and close its windows."""
        self._sim.close()
        for screen in self._screens.values():
            screen.close()
