"""Priority inheritance with backtracking (Okumura et al., 2019), for moves that take time and go astray."""

import random

from ndmapf_env import InputError, Instance
from ndmapf_env.checks import whole
from ndmapf_env.model.costs import cost_to_go
from ndmapf_env.model.graph import WAIT
from planners.base import NotPlanned
from planners.observations import Observations, read

_DEEPEST = 200


class PIBT:
    """A reactive baseline: at each step it reads all agents' states and chooses their next moves.

    An agent claims every edge and vertex that its move could use, until it lands, so nothing ever collides.
    It pushes whoever stands there. There is no promise that all agents get home. `act` must see every step
    of an episode, for it remembers the moves of the agents in transit.
    """

    def __init__(self, seed: int = 0) -> None:
        self.seed = whole(seed, "seed", 0)
        self._instance: Instance | None = None
        self.reset()

    def plan(self, instance: Instance) -> None:
        self._instance = instance
        self._costs = [
            cost_to_go(instance.graph, goal).value.astype("f4") for goal in instance.goal_indices.tolist()
        ]

    def reset(self, seed: int = 0) -> None:
        self._random = random.Random(f"{self.seed} {seed}")
        self._claimed: dict[int, set[int]] = {}
        self._home_at: dict[int, int] = {}

    def act(self, obs: Observations) -> dict[str, int]:
        if self._instance is None:
            raise NotPlanned(self)
        seen, goals = read(obs, self._instance), self._instance.goal_indices
        if len(seen.agents) != len(goals):
            raise InputError(
                f"PIBT coordinates all {len(goals)} agents, and got {len(seen.agents)} observations."
            )
        self._vertex = dict(zip(seen.agents, seen.vertices))
        self._standing: dict[int, int] = {}
        self._chosen: dict[int, int] = {}  # in the order of choosing
        self._taken: set[int] = set()
        for agent, vertex, moving in zip(seen.agents, seen.vertices, seen.in_transit):
            if moving:
                self._chosen[agent] = WAIT
                self._taken |= self._claimed.get(agent, set())
            else:
                self._standing[vertex] = agent
            if seen.time == 0 or vertex == goals[agent]:
                self._home_at[agent] = seen.time
        starts = self._instance.start_indices
        self._stuck: set[int] = set()
        for agent in sorted(
            seen.agents,
            key=lambda at: (self._home_at.get(at, 0), -self._costs[at][starts[at]]),
        ):
            if agent not in self._chosen and not self._move(agent, 0):
                self._chosen[agent] = WAIT
                self._taken.add(self._vertex[agent])
        return {name: self._chosen[agent] for name, agent in zip(obs, seen.agents)}

    def _options(self, agent: int) -> list[tuple[int, set[int]]]:
        """Each action with the places that it could use, best first."""
        assert self._instance is not None
        graph, costs, vertex = self._instance.graph, self._costs[agent], self._vertex[agent]
        table, ranked = graph.outcomes, []
        for action in range(graph.num_actions):
            outcomes, first = (
                graph.outcomes_of(vertex, action),
                table.first[vertex * graph.num_actions + action],
            )
            value = sum(share * (duration + float(costs[target])) for share, target, duration in outcomes)
            if outcomes and value < float("inf"):
                places = {
                    *table.place[first : first + len(outcomes)].tolist(),
                    *(target for _, target, _ in outcomes),
                }
                crowded = table.intended[vertex, action] in self._standing
                # Without noise among near ties, two agents can push each other off their goals for ever.
                ranked.append((value + 0.25 * crowded + 0.75 * self._random.random(), action, places))
        return [option[1:] for option in sorted(ranked)]

    def _move(self, agent: int, depth: int) -> bool:
        """Choose an action for the agent and for all that it pushes, or change nothing and return False."""
        if agent in self._stuck or depth > _DEEPEST:
            return False
        for action, places in self._options(agent):
            if places & self._taken:
                continue
            before = len(self._chosen)
            self._chosen[agent], self._claimed[agent] = action, places
            self._taken |= places
            pushed = (self._standing[place] for place in sorted(places) if place in self._standing)
            if all(other in self._chosen or self._move(other, depth + 1) for other in pushed):
                return True
            while len(self._chosen) > before:
                self._taken -= self._claimed[self._chosen.popitem()[0]]
        self._stuck.add(agent)  # For this step it is not pushed again, which keeps the work linear.
        return False
