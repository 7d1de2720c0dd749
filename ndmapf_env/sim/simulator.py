"""A batch of episodes, and the calls into the kernels that play them."""

import math
import secrets
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from ndmapf_env import draws
from ndmapf_env.arrays import Array, FloatArray, IntArray
from ndmapf_env.checks import MAX_ENV_BYTES, InputError, whole
from ndmapf_env.model.graph import Graph
from ndmapf_env.model.instance import Instance
from ndmapf_env.presets import preset
from ndmapf_env.sim.observation import KEYS, Observations, observation_space
from ndmapf_env.sim.options import Options
from ndmapf_env.sim.transition import AGENT, EPISODE, RUNNING, State, Turn
from ndmapf_env.sim.world import World

Source = Instance | Callable[[int], Instance] | str
"""One instance, a function from an episode's seed to its instance, or the name of a preset."""

Share = list[tuple[World, IntArray]]
"""The episodes that one thread plays, by graph."""


class Simulator:
    def __init__(self, source: Source, batch: int, options: dict[str, Any], threads: int = 1) -> None:
        self.source = preset(source) if isinstance(source, str) else source
        if not isinstance(self.source, Instance) and not callable(self.source):
            raise InputError(
                f"Give an Instance, a sampler (seed -> Instance) or a preset's name, not {source!r}."
            )
        self.options = Options.of(self.source, options)
        self.rules = self.options.rules()
        first = self._instance(0)
        self.num_agents, self.num_actions = first.num_agents, first.graph.num_actions
        self.space = observation_space(first.graph, self.options.view_radius)
        boxes: list[Any] = [self.space[key] for key in KEYS]
        size = whole(batch, "num_envs", 1) * self.num_agents * 4 * math.prod(boxes[-1].shape)
        whole(size, "The memory for one step's observations, in bytes,", 0, MAX_ENV_BYTES)
        self._layout = [((batch, self.num_agents, *box.shape), box.dtype) for box in boxes]
        self._threads = min(whole(threads, "threads", 1), batch)
        self.instances = [first] * batch
        self.state = State(np.zeros((batch, self.num_agents), AGENT), np.zeros(batch, EPISODE))
        self.started = False
        self._forget()

    def _forget(self) -> None:
        self._worlds: dict[int, World] = {}
        self._shares: list[Share] = []
        self._pool: ThreadPoolExecutor | None = None

    def _instance(self, seed: int) -> Instance:
        instance = self.source if isinstance(self.source, Instance) else self.source(seed)
        if not isinstance(instance, Instance):
            raise InputError(f"The sampler must return an Instance, not {instance!r}.")
        return instance

    def next_seed(self, row: int) -> int:
        """The seed for an unseeded reset: it follows from the last one, so a seeded run repeats."""
        if not self.started:
            return secrets.randbits(63)
        return draws.derive(int(self.state.episodes["seed"][row]), draws.NEXT_EPISODE)

    def start(self, row: int, seed: int) -> None:
        """Begin a new episode in one row of the batch."""
        instance, last = self._instance(draws.checked_seed(seed)), self.instances[row]
        shape = instance.num_agents, instance.graph.num_actions, type(instance.graph)
        if shape != (self.num_agents, self.num_actions, type(last.graph)):
            raise InputError(
                f"The sampler gave {instance!r} after {last!r}. The spaces are fixed, so its instances "
                "must agree in the number of agents and of actions, and all be grids or all be graphs."
            )
        self.instances[row] = instance
        if instance.graph is not last.graph:
            self._shares = []
            if not any(other.graph is last.graph for other in self.instances):
                self._worlds.pop(id(last.graph), None)
        agents = self.state.agents[row]
        agents.view(np.uint8)[:] = 0
        agents["vertex"], agents["goal"] = instance.start_indices, instance.goal_indices
        agents["costs"] = self._world(instance.graph).cost_rows(agents["goal"], self.state.agents["goal"])
        self.state.episodes[row] = (seed, 0, 0, RUNNING)

    def _world(self, graph: Graph) -> World:
        if id(graph) not in self._worlds:
            radius = self.options.view_radius
            self._worlds[id(graph)] = World(graph, self.state.agents.size, radius, self._threads)
        return self._worlds[id(graph)]

    def _share(self, rows: IntArray) -> Share:
        groups: dict[int, list[int]] = {}
        for row in rows.tolist():
            groups.setdefault(id(self.instances[row].graph), []).append(row)
        return [(self._worlds[key], np.array(group)) for key, group in groups.items()]

    def _everywhere(self, work: Callable[[int, Share], None]) -> None:
        if not self._shares:
            rows = np.arange(len(self.instances))
            self._shares = [self._share(part) for part in np.array_split(rows, self._threads)]
        if self._threads == 1:
            return work(0, self._shares[0])
        self._pool = self._pool or ThreadPoolExecutor(self._threads - 1)
        others = [self._pool.submit(work, at, self._shares[at]) for at in range(1, self._threads)]
        work(0, self._shares[0])
        for other in others:
            other.result()

    def _empty(self) -> Observations:
        return Observations(*[np.empty(shape, dtype) for shape, dtype in self._layout])

    def step(self, actions: IntArray) -> tuple[Observations, FloatArray]:
        """`actions` is (episode, agent), int64, and within the action space."""
        out, turn = self._empty(), Turn(self.rules, actions, np.empty(actions.shape))

        def work(thread: int, share: Share) -> None:
            for world, rows in share:
                world.step(world.boards[thread], world.canvases[thread], self.state, rows, out, turn)

        self._everywhere(work)
        return out, turn.rewards

    def observe(self, rows: IntArray, into: Observations | None = None) -> Observations:
        """Observe the episodes in `rows`."""
        out = self._empty() if into is None else into
        for world, group in self._share(rows):
            world.observe(world.boards[0], world.canvases[0], self.state, group, out)
        return out

    def result(self, row: int) -> dict[str, Any]:
        """An agent that is not home is charged `max_cycles`, so that ending early is never cheap."""
        agents, collisions = self.state.agents[row], int(self.state.episodes["collisions"][row])
        home = (agents["vertex"] == agents["goal"]) & (agents["elapsed"] == 0)
        costs: Array = np.where(home, agents["cost"], self.rules.max_cycles)
        return {
            "cost": int(costs.sum(dtype=np.int64)),
            "makespan": int(costs.max()),
            "collisions": collisions,
            "success": bool(home.all()) and collisions == 0,
            "finished": bool(home.all()),
        }

    def close(self) -> None:
        if self._pool is not None:
            self._pool.shutdown()
            self._pool = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_worlds": None, "_shares": None, "_pool": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._forget()
        self.state = State(self.state.agents.astype(AGENT), self.state.episodes.astype(EPISODE))
        for agents, instance in zip(self.state.agents, self.instances if self.started else []):
            agents["costs"] = self._world(instance.graph).cost_rows(agents["goal"], self.state.agents["goal"])
