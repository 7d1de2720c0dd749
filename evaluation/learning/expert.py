"""A planner as the expert of imitation learning."""

import copy
from functools import cached_property
from typing import Any

import numpy as np

from evaluation.running.methods import parse_method
from ndmapf_env import BatchedEnv, InputError
from ndmapf_env.arrays import IntArray
from ndmapf_env.checks import InputTypeError
from ndmapf_env.envs.parallel import PathFindingEnv
from ndmapf_env.protocol import make_plan
from ndmapf_env.sim.snapshot import Snapshot
from planners import PIBT, LaCAM, PlanningFailed
from planners.team.labels import Labeller, expert_lacam


class _Planners:
    """The planners of one instance."""

    def __init__(self, planner: LaCAM | PIBT, first: Snapshot) -> None:
        self.instance = first.instance
        self._on_goal = "next" if first.lifelong else "vanish" if first.instance.vanishes else "stay"
        try:
            self.chosen = self._planned(planner)
        except PlanningFailed as failure:
            raise InputError(
                f"LaCAM has no plan for {self.instance!r} ({failure}). Give it more time, as in "
                'Expert("lacam:time_limit=60"), or use Expert("pibt"), which needs none.'
            ) from None

    def _planned(self, planner: LaCAM | PIBT) -> LaCAM | PIBT:
        make_plan(planner, self.instance, self._on_goal)
        return planner

    @cached_property
    def pibt(self) -> LaCAM | PIBT:
        return self._planned(PIBT())


class Expert:
    """An expert gives a team planner's joint action for the present state of an env, as DAgger needs it.

    It reads the env itself, so the form of the observations does not matter, and any policy may have been
    acting. It never sees the actual dynamics, or how a move under way will end. While its actions are played
    it keeps its plan, and otherwise it plans again.

    Played together, its actions cause no collision if the model is right. They cannot always prevent one that
    the moves under way have already begun. They need not keep to the right-of-way mask, which is stricter.

    Args:
        planner: "lacam" or "pibt", with any options as in `compare`, or a `LaCAM` or a `PIBT`. The plain
            "lacam" does a small, fixed amount of work.

    Raises:
        InputError: If it is another planner.

    Examples:
        >>> env = BatchedEnv("tiny", num_envs=8, observation="flat")
        >>> obs, infos = env.reset(seed=0)
        >>> Expert("lacam").actions(env).shape
        (8, 4)
    """

    def __init__(self, planner: str | LaCAM | PIBT = "lacam") -> None:
        method = parse_method(planner) if isinstance(planner, str) else None
        if method is not None and method.target.lower() in ("lacam", "pibt"):
            method.check()
            planner = method.build()
        if not isinstance(planner, LaCAM | PIBT):
            raise InputError(f'An Expert is "lacam" or "pibt", which can act in any state, not {planner!r}.')
        self._planner = planner
        self._has_default_work = method is not None and isinstance(planner, LaCAM) and not method.options
        self._planners: dict[int, _Planners] = {}  # by the id of the instance, which each keeps alive
        self._labellers: dict[int, Labeller] = {}  # by copy

    def actions(self, env: Any) -> Any:
        """Return the planner's action for each agent. An agent in transit waits.

        Args:
            env: A `BatchedEnv`, or a parallel env with any wrappers around it.

        Returns:
            A dict by agent name for a parallel env, and an array of the shape (env, agent) for a
            `BatchedEnv`.

        Raises:
            InputError: If it is another kind of env, or has not been reset.
        """
        inner = getattr(env, "unwrapped", env)
        if isinstance(inner, PathFindingEnv):
            now = inner.snapshots()
            labels = dict(zip(inner.possible_agents, self._labels(now)[0].tolist())) if inner.agents else {}
            return {name: labels[name] for name in inner.agents}
        if not isinstance(inner, BatchedEnv):
            raise InputTypeError(
                f"actions takes a parallel env or a BatchedEnv (AgentVecEnv.batch is one), not {env!r}."
            )
        actions = np.zeros((inner.num_envs, inner.num_agents), np.int64)
        for row, own in zip(actions, self._labels(inner.snapshots())):
            row[: len(own)] = own
        return actions

    def _labels(self, states: list[Snapshot]) -> list[IntArray]:
        in_play = {id(now.instance) for now in states}
        self._planners = {key: planners for key, planners in self._planners.items() if key in in_play}
        for row, now in enumerate(states):
            if row not in self._labellers or not self._labellers[row].is_of(now):
                self._labellers[row] = self._labeller(now)
        return [self._labellers[row].labels(now) for row, now in enumerate(states)]

    def _labeller(self, now: Snapshot) -> Labeller:
        if id(now.instance) not in self._planners:
            planner = expert_lacam(len(now.vertices)) if self._has_default_work else copy.copy(self._planner)
            self._planners[id(now.instance)] = _Planners(planner, now)
        planners = self._planners[id(now.instance)]
        return Labeller(planners.chosen, lambda: planners.pibt, now)
