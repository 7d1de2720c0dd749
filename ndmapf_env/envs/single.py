"""Gymnasium views of the parallel env. In the form "dict" each key is a vector, as SB3's checker asks."""

from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces

from ndmapf_env.arrays import Array
from ndmapf_env.checks import InputError, InputTypeError, check_bool, check_int
from ndmapf_env.draws import checked_seed
from ndmapf_env.envs.infos import FLAGS
from ndmapf_env.envs.parallel import EpisodeError, Infos, Observation, PathFindingEnv
from ndmapf_env.envs.teammates import ShortestPaths
from ndmapf_env.model.instance import Instance
from ndmapf_env.protocol import Agent, allowing_other_moves, begin_episode, make_plan, stacked
from ndmapf_env.render.screen import fitted
from ndmapf_env.sim.critic import state_form
from ndmapf_env.sim.forms import each_array, in_form, space_of
from ndmapf_env.sim.observation import LEARNER_KEYS, with_any_heading
from ndmapf_env.sim.options import Options
from ndmapf_env.sim.right_of_way import labelled, mask_of
from ndmapf_env.sim.scoring import blank_result
from ndmapf_env.sim.simulator import Source

StepResult = tuple[Any, float, bool, bool, dict[str, Any]]


class _View(gymnasium.Env[Any, Any]):
    metadata = PathFindingEnv.metadata
    _picture_shape: tuple[int, ...] = ()

    def __init__(self, instance: Source, indices: bool, options: dict[str, Any]) -> None:
        asked = Options.of({name: options.get(name) for name in ("observation", "infos")})
        if options.get("neighbours") is not None:
            raise InputError("neighbours is for the multi-agent envs: parallel_env, aec_env and BatchedEnv.")
        self._form = asked.observation
        self._flat_infos = asked.infos == "flat"
        self._indices = check_bool(indices, "indices")
        if indices and self._form != "dict":
            raise InputError(f'indices=True goes with observation="dict", not {self._form!r}.')
        state = state_form(options.get("state"), self._form)
        self._env = PathFindingEnv(
            instance, **options | {"observation": "dict", "infos": "full", "state": state}
        )
        self.state_space = self._env.state_space
        self._blank_result = blank_result(self._env.on_goal == "next")
        self.render_mode = self._env.render_mode
        self._seen: dict[str, Observation] = {}

    @property
    def max_cycles(self) -> int:
        return self._env.max_cycles

    @max_cycles.setter
    def max_cycles(self, value: int) -> None:
        self._env.max_cycles = value

    def _control(self, names: list[str]) -> None:
        self._names = names
        full: Any = self._env.observation_space(names[0])
        self._keys = list(full) if self._indices else with_any_heading(LEARNER_KEYS, list(full))
        self._idle = {key: np.zeros(box.shape, box.dtype) for key, box in full.items()}
        self._idle["action_mask"][0] = 1

        def joined(box: Any) -> spaces.Box:
            low, high = (self._joined(np.array([bound] * len(names))) for bound in (box.low, box.high))
            return spaces.Box(low, high, dtype=low.dtype)

        own: Any = space_of(self._form, spaces.Dict({key: full[key] for key in self._keys}))
        found = each_array(joined, own)
        self.observation_space = spaces.Dict(found) if isinstance(found, dict) else found

    def _joined(self, rows: Array) -> Array:
        """Concatenate the agents' arrays. Images keep their shape, with all channels in front."""
        return np.concatenate(list(rows)) if self._form == "image" else rows.ravel()

    def _begin(self, seed: int | None, options: dict[str, Any] | None) -> Infos:
        super().reset(seed=None if seed is None else checked_seed(seed))
        self._seen, infos = self._env.reset(seed=seed, options=options)
        return infos

    def _stacked(self, keys: Any) -> dict[str, Array]:
        return stacked({name: self._seen.get(name, self._idle) for name in self._names}, keys)

    def _observation(self) -> Any:
        return each_array(self._joined, in_form(self._form, self._stacked(self._keys)))

    def _play(self, actions: dict[str, Any]) -> tuple[float, bool, bool, Infos]:
        self._seen, rewards, _, truncations, infos = self._env.step(actions)
        reward = sum(rewards.get(name, 0.0) for name in self._names)
        truncated = any(truncations.get(name, False) for name in self._names)
        return reward, not (self._is_running or truncated), truncated, infos

    @property
    def _is_running(self) -> bool:
        return not set(self._names).isdisjoint(self._env.agents)

    def _succeeded(self, result: dict[str, Any]) -> bool:
        return result["success"]

    def _info(self, info: dict[str, Any], has_stepped: bool) -> dict[str, Any]:
        """A wrapper such as `TimeLimit` can end the episode at any step, so flat infos have a result."""
        if not self._flat_infos and self._is_running:
            return info
        figures = self._env.result() if has_stepped else self._blank_result
        is_success = has_stepped and self._succeeded(figures)
        if not self._flat_infos:
            return info | {"result": figures, "is_success": is_success}
        mask = self._stacked(["action_mask"])["action_mask"].ravel()
        return {
            **{key: info[key] for key in FLAGS},
            "action_mask": mask,
            **figures,
            "is_success": is_success,
        }

    def state(self) -> Array:
        """Return the state of the whole episode as one vector, as `parallel_env` does."""
        return self._env.state()

    def action_masks(self) -> Array:
        """Return the allowed actions, for sb3-contrib's MaskablePPO."""
        return self._stacked(["action_mask"])["action_mask"].ravel().astype(bool)

    def render(self) -> Any:
        """Return the env's picture or text. All pictures have the size of the first, as a video needs."""
        shown = self._env.render()
        if not isinstance(shown, np.ndarray):
            return shown
        self._picture_shape = self._picture_shape or shown.shape
        return fitted(shown, self._picture_shape)

    def close(self) -> None:
        self._env.close()


class TeamEnv(_View):
    """This Gymnasium env lets one controller act for the whole team.

    The observation is the concatenation of all agents' observations, and the reward is the sum of their
    rewards.

    Args:
        instance: An `Instance` or its file, the name of a preset, or a function from a seed to an instance.
        indices: Whether observations of the form "dict" keep the agents' numbers, their vertices and the
            time.
        **options: Options of `parallel_env`.
    """

    def __init__(self, instance: Source = "tiny", *, indices: bool = False, **options: Any) -> None:
        super().__init__(instance, indices, options)
        self._control(self._env.possible_agents)
        actions = spaces.MultiDiscrete([self._env.instance.graph.num_actions] * len(self._names))
        self.action_space = labelled(actions, mask_of(self._env.action_space(self._names[0])))

    def _team_info(self, infos: Infos, has_stepped: bool = True) -> dict[str, Any]:
        flags = {key: np.array([name in infos and infos[name][key] for name in self._names]) for key in FLAGS}
        return self._info(flags, has_stepped)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        infos = self._begin(seed, options)
        return self._observation(), self._team_info(infos, has_stepped=False)

    def step(self, action: Array) -> StepResult:
        if np.shape(action) != (len(self._names),):
            raise InputError(f"Give one action for each of the {len(self._names)} agents, not {action!r}.")
        present = self._names[: self._env.instance.num_agents] if self._env.agents else []
        reward, terminated, truncated, infos = self._play(dict(zip(present, action)))
        return self._observation(), reward, terminated, truncated, self._team_info(infos)


class SoloEnv(_View):
    """This Gymnasium env lets one agent learn, while a fixed method controls the others.

    The last info's `is_success` says whether the learner is at its goal and has never collided.

    Args:
        instance: An `Instance` or its file, the name of a preset, or a function from a seed to an instance.
        teammates: An object with `act(obs)` that controls the other agents. Its `plan`, if any, is called for
            each new instance. By default they follow their shortest paths.
        learner: The number of the agent that learns.
        indices: Whether observations of the form "dict" keep the agent's number, its vertex and the time.
        **options: Options of `parallel_env`.
    """

    def __init__(
        self,
        instance: Source = "tiny",
        *,
        teammates: Agent | None = None,
        learner: int = 0,
        indices: bool = False,
        **options: Any,
    ) -> None:
        if teammates is not None and (
            isinstance(teammates, type) or not callable(getattr(teammates, "act", None))
        ):
            raise InputTypeError(f"teammates must be an object with act(obs), not {teammates!r}.")
        super().__init__(instance, indices, options)
        names = self._env.possible_agents
        self._learner = check_int(learner, "learner", 0, len(names) - 1)
        self._control([names[self._learner]])
        self.action_space = self._env.action_space(self._names[0])
        self._teammates = ShortestPaths() if teammates is None else teammates
        self._planned: Instance | None = None

    def _succeeded(self, result: dict[str, Any]) -> bool:
        return self._env.succeeded(self._learner)

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        infos = self._begin(seed, options)
        if self._names[0] not in infos:
            raise InputError(f"The learner is agent {self._learner}, which {self._env.instance!r} lacks.")
        if self._planned is not self._env.instance:
            make_plan(self._teammates, self._env.instance, self._env.on_goal)
        self._planned = self._env.instance
        begin_episode(self._teammates, int(self.np_random.integers(1 << 32)))
        return self._observation(), self._info(infos[self._names[0]], has_stepped=False)

    def step(self, action: int) -> StepResult:
        if self._env.agents and not self._is_running:
            raise EpisodeError("The episode has ended; call reset().")
        with allowing_other_moves():
            others = self._teammates.act(self._seen) if self._env.agents else {}
        reward, terminated, truncated, infos = self._play({**others, self._names[0]: action})
        return (
            self._observation(),
            reward,
            terminated,
            truncated,
            self._info(infos[self._names[0]], has_stepped=True),
        )
