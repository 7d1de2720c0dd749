"""What a central controller may know of an episode, read from an env instead of its observations."""

from typing import Any, NamedTuple

from ndmapf_env.arrays import IntArray
from ndmapf_env.model.headings import headings_of
from ndmapf_env.model.instance import Instance
from ndmapf_env.sim.simulator import Simulator


class Snapshot(NamedTuple):
    """One episode's present state. Arrays are (agent,). It does not say how a move under way will end."""

    instance: Instance
    seed: int
    time: int
    lifelong: bool
    vertices: IntArray
    goals: IntArray
    begun: IntArray  # each agent's latest action
    elapsed: IntArray  # its steps in transit, or 0 if it stands
    states: IntArray

    @property
    def headings(self) -> IntArray:
        return headings_of(self.instance.graph, self.states)


def snapshots(sim: Simulator) -> list[Snapshot]:
    agents, episodes = sim.state
    columns: list[Any] = [agents[name].copy() for name in ("vertex", "goal", "action", "elapsed", "state")]
    rows = zip(sim.instances, episodes["seed"].tolist(), episodes["time"].tolist(), *columns)
    return [
        Snapshot(instance, seed, time, sim.options.lifelong, *(one[: instance.num_agents] for one in own))
        for instance, seed, time, *own in rows
    ]
