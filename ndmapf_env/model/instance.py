"""A problem: a graph, and a start and a goal for each agent."""

import copy
import hashlib
import zlib
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ndmapf_env.arrays import FloatArray, IntArray, matmul
from ndmapf_env.checks import MAX_AGENTS, InputError, check_choice, check_int
from ndmapf_env.files.maps import read_any_map
from ndmapf_env.files.movingai import read_scenario
from ndmapf_env.files.scenario import Scenario
from ndmapf_env.files.storage import FilePath, encoded, require_fitting_suffix, write_atomically
from ndmapf_env.model.actual import ActualDynamics, actual_on
from ndmapf_env.model.costs import costs_alone, proper_policy
from ndmapf_env.model.dynamics import Dynamics, Kind, never_succeeds
from ndmapf_env.model.graph import Graph, Vertex
from ndmapf_env.model.grid import Grid, GridLike
from ndmapf_env.model.headings import (
    HEADINGS,
    drawn_headings,
    grid_for,
    has_headings,
    heading_number,
    headings_of,
    states_of,
    with_headings,
)
from ndmapf_env.model.listing import agent_keys, by_agent, listed
from ndmapf_env.model.named import Duration, graph_from
from ndmapf_env.model.names import plain, stored

__all__ = ["AgentError", "FilePath", "Instance"]

NextGoals = Iterable[Iterable[Vertex]] | None
GOAL_MODES = ("stay", "next", "vanish")
_RULES = (
    *("on_collision", "on_goal", "max_cycles", "stop_at_goals", "view_radius", "mask", "ties"),
    *("collision_penalty", "charge_leaving", "shaping"),
)


class AgentError(InputError):
    """A fault in the start or goal of one agent, so that a reader can add the line that it came from."""

    def __init__(self, message: str, agent: int = 0) -> None:
        super().__init__(message)
        self.agent = agent


def _index(graph: Graph, vertex: Vertex, role: str, agent: int) -> int:
    try:
        return graph.index(vertex if isinstance(graph, Grid) else plain(vertex))
    except InputError as error:
        raise AgentError(f"The {role} of agent {agent}: {error}.", agent) from None


def _numbered(graph: Graph, given: Any, keys: list[Any] | None, role: str, distinct: bool = True) -> IntArray:
    vertices = by_agent(given, keys, f"{role}s", "one vertex for each agent")
    check_int(len(vertices), f"The number of agents ({role}s)", 1, MAX_AGENTS)
    numbers = [_index(graph, vertex, role, agent) for agent, vertex in enumerate(vertices)]
    owners: dict[int, int] = {}
    for agent, at in enumerate(numbers):
        if distinct and owners.setdefault(at, agent) != agent:
            raise AgentError(f"Agents {owners[at]} and {agent} share the {role} {graph.names[at]!r}.", agent)
    return np.array(numbers, np.int32)


def _heading_numbers(given: Any, keys: list[Any] | None, agents: int) -> IntArray:
    names = by_agent(given, keys, "headings", "a heading for each agent")
    if len(names) != agents:
        raise InputError(f"There are {agents} agents but {len(names)} headings.")
    numbers = np.zeros(agents, np.int32)
    for agent, name in enumerate(names):
        try:
            numbers[agent] = heading_number(name)
        except InputError as error:
            raise AgentError(f"Agent {agent}: {error}", agent) from None
    return numbers


class Instance:
    """An instance is one problem: a map with its uncertainty, and a start and a goal for each agent.

    Build one with `on_grid`, `on_graph`, `from_movingai` or `load`. Its `start_indices` and `goal_indices`
    number the vertices as observations do, and its `start_states` include any headings.

    Args:
        graph: The map with its dynamics, such as another instance's `graph`.
        starts: The start vertex of each agent.
        goals: The goal vertex of each agent.
        name: The name of the instance in tables and reports.
        origin: Where the starts and goals came from. Instances with one map and one origin count as one
            scenario in statistics, whatever their dynamics and their number of agents.
        next_goals: Each agent's later goals, for `on_goal="next"`. Agents may then share goals.
        actual: The dynamics that the env draws from, if they differ from the model that methods are told.
            `[]` means no uncertainty.
        headings: On a grid, the way that each agent faces at its start: "up", "down", "left" or "right".

    Raises:
        InputError: If a start or goal is not a vertex, is shared, or cannot be reached.
    """

    origin = ""
    next_goal_indices: Sequence[IntArray] = ()
    actual_dynamics: ActualDynamics | None = None
    _env_options: tuple[tuple[str, Any], ...] = ()

    def __init__(
        self,
        graph: Graph,
        starts: Iterable[Vertex],
        goals: Iterable[Vertex],
        name: str = "",
        *,
        origin: str = "",
        next_goals: NextGoals = None,
        actual: Dynamics | ActualDynamics = None,
        headings: Iterable[str] | None = None,
    ) -> None:
        self.origin = str(origin)
        keys = agent_keys(starts)
        states = _numbered(graph, starts, keys, "start")
        if headings is not None or has_headings(graph):
            graph = with_headings(graph)
            states = states_of(graph, states, _heading_numbers(headings, keys, len(states)))
        self._hold(graph, states, _numbered(graph, goals, keys, "goal", next_goals is None), name)
        if len(self.goals) != self.num_agents:
            raise InputError(f"There are {self.num_agents} starts but {len(self.goals)} goals.")
        self._check_reachable(graph)
        if next_goals is not None:
            lists = by_agent(next_goals, keys, "next_goals", "a list of vertices for each agent")
            if len(lists) != self.num_agents:
                raise InputError(f"There are {self.num_agents} agents but {len(lists)} lists of next goals.")
            self.next_goal_indices = [self._later_goals(*pair) for pair in enumerate(lists)]
        self.set_actual(actual_on(graph, actual))

    def set_actual(self, actual: ActualDynamics | None) -> None:
        """Give a new instance its actual dynamics, and check that the goals can be reached under them."""
        if actual is not None:
            if any(map(never_succeeds, actual.kinds)):
                self._check_reachable(actual.slowest_graph, " under the actual dynamics")
            self.actual_dynamics = actual

    @property
    def actual(self) -> tuple[Kind, ...] | None:
        """The dynamics that the env draws from, or None if it draws from the model."""
        return None if self.actual_dynamics is None else self.actual_dynamics.kinds

    @property
    def actual_graph(self) -> Graph:
        """The graph that the env draws from. If p is a range, it has the middle of that."""
        return self.graph if self.actual_dynamics is None else self.actual_dynamics.graph

    @property
    def slowest_graph(self) -> Graph:
        """The graph that the env draws from. If p is a range, it has the highest p."""
        return self.graph if self.actual_dynamics is None else self.actual_dynamics.slowest_graph

    def without_actual(self) -> "Instance":
        """Return the instance as methods are told it, in which the env draws from the model."""
        if self.actual_dynamics is None:
            return self
        told = copy.copy(self)
        del told.actual_dynamics
        return told

    def costs_alone(self) -> FloatArray:
        """Return each agent's expected cost if it is alone and knows the actual dynamics.

        If p is a range, it is the mean over that range.
        """
        if (actual := self.actual_dynamics) is None:
            return costs_alone(self.graph, self.start_states, self.goal_indices)
        weights = actual.mean_weights()
        graphs = map(actual.knot_graph, range(len(weights)))
        return matmul(weights, [costs_alone(one, self.start_states, self.goal_indices) for one in graphs])

    def _hold(self, graph: Graph, starts: IntArray, goals: IntArray, name: Any) -> None:
        self.graph = graph
        self.name = str(name)
        self.start_states = starts.astype(np.int32)
        self.start_indices = graph.place_of[starts]
        self.goal_indices = goals
        self.num_agents = len(starts)
        self.starts = graph.names_of(starts)
        self.goals = graph.names_of(goals)

    @classmethod
    def unchecked(cls, graph: Graph, starts: IntArray, goals: IntArray, name: str, origin: str) -> "Instance":
        """Build an instance without checks, for samplers.

        `starts` are states. Their places must be distinct, and lie in one region.
        """
        instance = cls.__new__(cls)
        instance._hold(graph, starts.astype(np.int32), goals.astype(np.int32), name)
        instance.origin = origin
        return instance

    def _later_goals(self, agent: int, vertices: Iterable[Vertex]) -> IntArray:
        vertices = listed(vertices, f"The next goals of agent {agent}", "vertices")
        numbers = np.array([_index(self.graph, vertex, "next goal", agent) for vertex in vertices], np.int32)
        goal_region = self.graph.regions[self.goal_indices[agent]]
        regions = self.graph.regions[numbers]
        if (cut_off := (regions != goal_region) | (regions < 0)).any():
            raise AgentError(
                f"Agent {agent} cannot go back and forth between its goal and its next goal "
                f"{vertices[cut_off.argmax()]!r}.",
                agent,
            )
        return numbers

    @property
    def headings(self) -> list[str] | None:
        """The way that each agent faces at its start, or None if agents need not turn."""
        numbers = headings_of(self.graph, self.start_states).tolist()
        return [HEADINGS[number - 1] for number in numbers] if has_headings(self.graph) else None

    @property
    def usual_on_goal(self) -> str:
        """The env's `on_goal` that it is meant for."""
        return self.env_options.get("on_goal", "stay")

    @property
    def vanishes(self) -> bool:
        """Whether its own rule is that agents vanish at their goals."""
        return ("on_goal", "vanish") in self._env_options

    def with_on_goal(self, on_goal: str | None) -> "Instance":
        """Return the instance, or a copy that `vanishes` just if the env's `on_goal` says so."""
        if (
            on_goal is None
            or (check_choice(on_goal, "on_goal mode", GOAL_MODES) == "vanish") == self.vanishes
        ):
            return self
        played = copy.copy(self)
        played.env_options = self.env_options | {"on_goal": on_goal}
        return played

    @property
    def env_options(self) -> dict[str, Any]:
        """Its own rules, as options of the env. It is played by them, unless an argument gives others."""
        lifelong = {"on_goal": "next"} if self.next_goal_indices else {}
        return lifelong | dict(self._env_options)

    @env_options.setter
    def env_options(self, options: Mapping[str, Any]) -> None:
        for name in options:
            check_choice(name, "rule of an instance", _RULES)
        self._env_options = tuple((name, np.asarray(value).item()) for name, value in options.items())

    def without_later_goals(self) -> "Instance":
        """Return what a method may know beforehand: that the goals are lifelong, but not which will come."""
        if not self.next_goal_indices:
            return self
        known = copy.copy(self)
        known.next_goal_indices = [later[:0].copy() for later in self.next_goal_indices]
        return known

    @property
    def shares_goals(self) -> bool:
        """Whether two agents have the same first goal, which only lifelong goals allow."""
        return bool(self.next_goal_indices) and len(np.unique(self.goal_indices)) < self.num_agents

    def _check_reachable(self, graph: Graph, condition: str = "") -> None:
        here, there = graph.regions[self.start_indices], graph.regions[self.goal_indices]
        for agent in np.flatnonzero((here != there) | (here < 0)).tolist():
            policy = proper_policy(graph, int(self.goal_indices[agent]), np.zeros(graph.num_vertices))
            if np.isinf(policy.value[self.start_indices[agent]]):
                raise AgentError(
                    f"The goal {self.goals[agent]!r} of agent {agent} is unreachable: it cannot be reached "
                    f"from {self.starts[agent]!r} with probability 1{condition}.",
                    agent,
                )

    @classmethod
    def on_grid(
        cls,
        grid: GridLike,
        starts: Iterable[Vertex],
        goals: Iterable[Vertex],
        dynamics: Dynamics = None,
        *,
        name: str = "",
        origin: str = "",
        next_goals: NextGoals = None,
        actual: Dynamics = None,
        headings: Iterable[str] | None = None,
    ) -> "Instance":
        """Create an instance on a grid.

        Args:
            grid: The map: rows of "." and "@", an array that is true at obstacles, a picture or a file.
            starts: The (row, col) at which each agent starts.
            goals: The (row, col) of each agent's goal.
            dynamics: The uncertainty: a `Delay`, a `Pause`, a `WrongTurn` or a list of them. By default every
                move is certain.
            name: The name of the instance in tables and reports.
            origin: Where the starts and goals came from, which decides the scenario in statistics.
            next_goals: Each agent's later goals, for lifelong episodes.
            actual: The dynamics that the env draws from, if they differ from the model that methods are told.
                `[]` means no uncertainty.
            headings: The way that each agent faces at its start: "up", "down", "left" or "right". Agents
                must then turn before they move in another direction.

        Returns:
            The instance.

        Raises:
            InputError: If the map is invalid, or a start or goal is blocked, shared or unreachable.

        Examples:
            >>> from ndmapf_env import Delay
            >>> Instance.on_grid(["...", ".@."], [(0, 0)], [(1, 2)], Delay(0.2), name="yard")
            <Instance 'yard': 1 agents on 5 vertices>
        """
        options: dict[str, Any] = {"next_goals": next_goals, "actual": actual, "headings": headings}
        return cls(Grid(grid, dynamics), starts, goals, name, origin=origin, **options)

    @classmethod
    def on_graph(
        cls,
        edges: Any,
        starts: Iterable[Vertex],
        goals: Iterable[Vertex],
        dynamics: Dynamics = None,
        *,
        vertices: Iterable[Vertex] | None = None,
        positions: Mapping[Vertex, Sequence[float]] | None = None,
        duration: Duration = None,
        name: str = "",
        origin: str = "",
        next_goals: NextGoals = None,
        actual: Dynamics = None,
        headings: None = None,
    ) -> "Instance":
        """Create an instance on any directed graph.

        Args:
            edges: One-way edges as `(from, to)`, `(from, to, duration)` or `(from, to, [(probability, vertex,
                duration), ...])`. Or a NetworkX graph, whose edges have the attribute `duration` or
                `outcomes`, and whose nodes have `pos`.
            starts: The start vertex of each agent.
            goals: The goal vertex of each agent.
            dynamics: A `Delay`, a `Pause` or a list of them. They apply on top of the edges' own outcomes.
            vertices: All vertices, in the order of their numbers. By default they are those that the edges
                name.
            positions: An (x, y) for each vertex. They are used only for drawing.
            duration: For NetworkX, the edge attribute that holds the duration, such as "weight", or a
                function of an edge's attributes.
            name: The name of the instance in tables and reports.
            origin: Where the starts and goals came from, which decides the scenario in statistics.
            next_goals: Each agent's later goals, for lifelong episodes.
            actual: The dynamics that the env draws from, if they differ from the model that methods are told.
                `[]` means no uncertainty.
            headings: They need a grid, so any are refused.

        Returns:
            The instance.

        Raises:
            InputError: If an edge is invalid, or a start or goal is unknown, shared or unreachable.
        """
        graph = graph_from(edges, vertices, positions, duration).with_dynamics(dynamics)
        options: dict[str, Any] = {"next_goals": next_goals, "actual": actual, "headings": headings}
        return cls(graph, starts, goals, name, origin=origin, **options)

    @classmethod
    def from_scenario(
        cls, grid: Grid, scenario: Scenario, actual: ActualDynamics | None = None, headings: str | None = None
    ) -> "Instance":
        """Create an instance from a `grid` and the `scenario` that a reader gave, with any `actual` dynamics.

        `headings` is as for `from_movingai`, and `grid` must then have them. An error names the agent's line.
        """
        name, origin, starts, goals, places, next_goals = scenario
        options: dict[str, Any] = {"next_goals": next_goals, "actual": actual}
        if headings is not None:
            numbers = drawn_headings(headings, zlib.crc32(encoded(origin)), len(starts))
            options["headings"] = [HEADINGS[number - 1] for number in numbers]
        try:
            return cls(grid, starts, goals, name, origin=origin, **options)
        except InputError as error:
            raise InputError(
                f"{places[error.agent if isinstance(error, AgentError) else 0]}: {error}"
            ) from None

    @classmethod
    def from_movingai(
        cls,
        map_file: FilePath,
        scenario_file: FilePath,
        agents: int | None = None,
        dynamics: Dynamics = None,
        *,
        actual: Dynamics = None,
        headings: str | None = None,
    ) -> "Instance":
        """Read an instance of the MovingAI benchmark.

        Args:
            map_file: The path of a .map file, or its name in the data folders.
            scenario_file: The path of a .scen file, or its name in the data folders.
            agents: How many of the scenario's first rows to use. By default it uses all.
            dynamics: The uncertainty: a `Delay`, a `Pause`, a `WrongTurn` or a list of them. By default every
                move is certain.
            actual: The dynamics that the env draws from, if they differ from the model that methods are told.
                `[]` means no uncertainty.
            headings: For agents that must turn, the way that all face at first, or "random". The draws
                depend only on the scenario.

        Returns:
            The instance.

        Raises:
            InputError: If a file is missing or invalid. The message names the line.
        """
        grid = grid_for(read_any_map(map_file), dynamics, headings)
        scenario = read_scenario(scenario_file, grid.obstacles, str(map_file), agents)
        return cls.from_scenario(grid, scenario, actual_on(grid, actual), headings)

    @classmethod
    def load(cls, path: FilePath) -> "Instance":
        """Read an instance JSON file."""
        from ndmapf_env.files.instance_json import read  # Its schema takes a while to import.
        from ndmapf_env.model.description import actual_of, graph_of

        file = read(path)
        starts, goals = [agent.start for agent in file.agents], [agent.goal for agent in file.agents]
        is_lifelong = any(agent.next_goals is not None for agent in file.agents)
        next_goals = [agent.next_goals or [] for agent in file.agents] if is_lifelong else None
        headings = [agent.heading for agent in file.agents if agent.heading is not None]
        name = Path(path).stem if file.name is None else file.name
        try:
            options: dict[str, Any] = {"next_goals": next_goals, "headings": headings or None}
            loaded = cls(
                graph_of(file), starts, goals, name, origin=file.origin, actual=actual_of(file), **options
            )
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        loaded.env_options = file.env_options.model_dump(exclude_none=True)
        return loaded

    def to_json(self) -> bytes:
        """Return the bytes that `save` writes."""
        from ndmapf_env.files.instance_json import as_bytes
        from ndmapf_env.model.description import described

        agents = [
            {"start": stored(start), "goal": stored(goal)} for start, goal in zip(self.starts, self.goals)
        ]
        for agent, heading in zip(agents, self.headings or ()):
            agent["heading"] = heading
        for agent, later in zip(agents, self.next_goal_indices):
            agent["next_goals"] = list(map(stored, self.graph.names_of(later)))
        origin = {"origin": self.origin} if self.origin else {}
        rules = {"env_options": dict(self._env_options)} if self._env_options else {}
        problem = described(self.graph, self.actual) | {"agents": agents}
        return as_bytes({"name": str(self.name), **origin, **rules, **problem})

    def save(self, path: FilePath) -> None:
        """Write an instance JSON file, atomically."""
        require_fitting_suffix(path, ".json", ".txt", ".yaml")
        write_atomically(path, self.to_json())

    def shows_goals(self, agents: IntArray, vertices: IntArray, goal_offsets: FloatArray) -> bool:
        """Return whether these agents, on these vertices, could have observed these goal offsets."""
        goals = self.goal_indices[agents]
        if isinstance(self.graph, Grid):
            return np.array_equal(goal_offsets, self.graph.cells[goals] - self.graph.cells[vertices])
        return np.array_equal(goal_offsets == 0, (vertices == goals)[:, None])

    @property
    def fingerprint(self) -> str:
        """A hash that is equal for equal problems, whatever their names."""
        if self.actual_dynamics is None:
            return self.model_fingerprint
        return self.fingerprint_on(self.graph.fingerprint + self.actual_dynamics.fingerprint)

    @property
    def model_fingerprint(self) -> str:
        """The `fingerprint` without the actual dynamics."""
        return self.fingerprint_on(self.graph.fingerprint)

    def fingerprint_on(self, graph_fingerprint: str) -> str:
        """Return the fingerprint that these agents would have on the graph with this fingerprint."""
        ends = self.start_states.tobytes() + self.goal_indices.tobytes()
        later = b"".join(
            np.append(len(own), own).astype(np.int32).tobytes() for own in self.next_goal_indices
        )
        return hashlib.sha256(graph_fingerprint.encode() + ends + later).hexdigest()[:24]

    def __repr__(self) -> str:
        agents = f"{self.num_agents} agents{' with headings' * has_headings(self.graph)}"
        return f"<Instance {self.name!r}: {agents} on {self.graph.plain.num_vertices} vertices>"
