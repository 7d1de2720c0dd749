"""What planners return, and its file format."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from ndmapf_env import InputError, Instance
from ndmapf_env.arrays import IntArray
from ndmapf_env.checks import check_int
from ndmapf_env.files.archive import read_archive, unless_damaged, write_archive
from ndmapf_env.model.graph import Vertex
from ndmapf_env.model.headings import has_headings, heading_number, states_of
from ndmapf_env.model.instance import FilePath
from ndmapf_env.sim.episodes import Episodes
from planners.bounds import cost_tolerance
from planners.budget import Budget
from planners.lowlevel.presence import Presence, Route, Tracer
from planners.observations import Observations, Reading, check_episodes, read
from planners.policy import PLACE_MASK, Policy, TeamPolicy
from planners.policy_clock import PolicyClock, may_be_at

_FIGURES = {
    "expected_cost": float,
    "lower_bound": float,
    "collision_bound": float,
    "optimal": bool,
    "nodes": int,
}


@dataclass(kw_only=True, eq=False)
class Guarantees(ABC):
    """The figures that every planner proves about its answer."""

    track: ClassVar[str] = "offline"
    instance: Instance = field(repr=False)
    expected_cost: float
    """The exact expected sum of costs, if collisions are ignored."""
    lower_bound: float
    """No safe solution costs less. For an unsafe solution it is capped at `expected_cost`."""
    collision_bound: float
    """An upper bound on the probability of any collision, ever. 0 only if none is possible."""
    optimal: bool = False
    """Safe, and as cheap as any safe solution."""
    nodes: int = 0
    """Constraint-tree nodes expanded, or LNS iterations."""
    stopped_by: str | None = None
    """What ended the search: "proof", "time", "iterations" or "memory". Older files do not say."""

    def __post_init__(self) -> None:
        if self.safe and self.lower_bound > self.expected_cost + cost_tolerance(self.expected_cost):
            raise ValueError(
                f"The lower bound {self.lower_bound} is above the cost {self.expected_cost} of a safe "
                "solution, so one of the two is wrong"
            )
        # The tolerance is for rounding: the two figures are sums in different orders.
        self.optimal = (
            self.safe and self.expected_cost <= self.lower_bound + 1e-9 + 1e-13 * self.expected_cost
        )
        if self.optimal or self.lower_bound > self.expected_cost:
            self.lower_bound = self.expected_cost

    @property
    def safe(self) -> bool:
        """Whether no outcome of any move leads to a collision."""
        return self.collision_bound == 0

    @cached_property
    def _clock(self) -> PolicyClock:
        return PolicyClock(self.instance)

    @abstractmethod
    def act(self, obs: Observations) -> dict[str, int]: ...


@dataclass(kw_only=True, eq=False)
class Solution(Guarantees):
    """A solution has one policy for each agent.

    It comes from a planner or from `load`, and plays through `act(obs)`.
    """

    policies: Sequence[Policy] = field(repr=False)

    @classmethod
    def from_routes(
        cls, instance: Instance, routes: Sequence[Route], bound: float, risk: float, nodes: int
    ) -> "Solution":
        """Return the solution of these routes, with a lower `bound`, a collision `risk` and its `nodes`."""
        return cls(
            instance=instance,
            policies=[route.policy for route in routes],
            expected_cost=sum(route.exact_cost(instance.graph) for route in routes),
            lower_bound=bound,
            collision_bound=risk,
            nodes=nodes,
        )

    @property
    def horizon(self) -> int:
        """From this time on, no action depends on the time."""
        return max(policy.horizon for policy in self.policies)

    def action(self, agent: int, vertex: Vertex, time: int, heading: str | None = None) -> int:
        """Return the action of the agent with the number `agent`, if it stands on `vertex` at `time`.

        If the instance has headings, it also needs the agent's `heading`, such as "up".
        """
        graph = self.instance.graph
        state: Any = graph.index(vertex)
        if has_headings(graph):
            state = int(states_of(graph, state, heading_number(heading)))
        policy = self.policies[check_int(agent, "agent", 0, len(self.policies) - 1)]
        return policy.action(state, check_int(time, "time", 0, 2**31 - 1))

    def act(self, obs: Observations) -> dict[str, int]:
        """Return an action for each agent in `obs`.

        If it is first called in mid-episode, with the agents on its starts, its clock starts there.
        """
        seen = read(obs, self.instance)
        time = self._clock.of(seen, self._covers)
        rows = zip(obs, seen.agents.tolist(), seen.states.tolist(), seen.in_transit.tolist())
        return {
            name: 0 if in_transit else self.policies[agent].action(vertex, time)
            for name, agent, vertex, in_transit in rows
        }

    @cached_property
    def _presences(self) -> list[Presence]:
        tracer = Tracer(self.instance.graph, by_state=True, vanishes=self.instance.vanishes)
        trips = zip(self.policies, self.instance.start_states, self.instance.goal_indices)
        return [tracer.trace(*trip, 0, Budget.unlimited()).presence for trip in trips]

    def _covers(self, seen: Reading, time: int) -> bool:
        rows = zip(seen.agents.tolist(), seen.states.tolist(), seen.in_transit.tolist())
        graph = self.instance.graph
        return all(
            may_be_at(graph, self._presences[agent], vertex, in_transit, time)
            for agent, vertex, in_transit in rows
        )

    def batched_actor(self, seeds: Sequence[int]) -> Callable[[Episodes], IntArray]:
        """Return a function that acts in a batch of episodes."""
        team = TeamPolicy(self.policies)

        def actor(episodes: Episodes) -> IntArray:
            check_episodes(episodes, self.instance)
            return team.actions(episodes.states, episodes.time) * ~episodes.in_transit

        return actor

    def save(self, path: FilePath) -> None:
        """Write the solution to `path` atomically.

        The file identifies its instance by a hash, and does not contain it.
        """
        stationary, keys, actions = zip(*self.policies)
        header: dict[str, Any] = {"instance": self.instance.model_fingerprint}
        header |= {name: getattr(self, name) for name in _FIGURES}
        header["stopped_by"] = self.stopped_by
        if self.instance.vanishes:
            header["on_goal"] = "vanish"
        arrays = {"stationary": np.stack(stationary), "counts": np.array([len(own) for own in keys])}
        write_archive(
            path,
            "solution",
            header,
            arrays | {"keys": np.concatenate(keys), "actions": np.concatenate(actions)},
        )

    @classmethod
    def load(cls, path: FilePath, instance: Instance) -> "Solution":
        """Read a solution of `instance` from `path`.

        Its claims are taken from the file, and `validate` checks them.

        Raises:
            InputError: If the file is damaged, or solves another instance.
        """
        fields = stored_fields(path, instance)
        with unless_damaged(path):
            return cls(**fields)


def stored_fields(path: FilePath, instance: Instance) -> dict[str, Any]:
    """Read the fields of a `Solution` from its file, without checking its claims against each other."""
    header, arrays = read_archive(path, "solution")
    if header.get("instance") != instance.model_fingerprint and not _is_by_first_release(header, instance):
        raise InputError(
            f"{path} solves another instance: the map, the dynamics, the starts or the goals differ."
        )
    with unless_damaged(path):
        instance = instance.with_on_goal(header.get("on_goal", "stay"))
        figures = {name: kind(header[name]) for name, kind in _FIGURES.items()}
        ends = np.cumsum(arrays["counts"])[:-1]
        columns = arrays["stationary"], np.split(arrays["keys"], ends), np.split(arrays["actions"], ends)
        policies = [Policy(*parts) for parts in zip(*columns, strict=True)]
        if len(policies) != instance.num_agents or not all(_fits(policy, instance) for policy in policies):
            raise ValueError("its policies do not fit the graph")
    return {"instance": instance, "policies": policies, "stopped_by": header.get("stopped_by"), **figures}


def _is_by_first_release(header: dict[str, Any], instance: Instance) -> bool:
    """Check the hash of the first release.

    It hashed vertex names as they are in memory, which differs for enums.
    """
    return header.get("instance") == instance.fingerprint_on(instance.graph.hashed_with(instance.graph.names))


def _fits(policy: Policy, instance: Instance) -> bool:
    intended = instance.graph.outcomes.intended
    vertices = np.concatenate([np.arange(len(intended)), policy.keys & PLACE_MASK])
    actions = np.concatenate([policy.stationary, policy.actions])
    ascending = (np.diff(policy.keys, prepend=-1) > 0).all()
    return bool(ascending and actions.min() >= 0 and (intended[vertices, actions] >= 0).all())
