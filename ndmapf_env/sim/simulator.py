"""A batch of episodes, and the calls into the kernels that play them."""

import math
import os
import secrets
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium import spaces

from ndmapf_env import draws
from ndmapf_env.arrays import Array, FloatArray, IntArray
from ndmapf_env.checks import MAX_ENV_BYTES, InputError, InputTypeError, check_int
from ndmapf_env.compiled.handles import HANDLE_SIZE
from ndmapf_env.compiled.jit import Pinned
from ndmapf_env.model.cost_cache import NO_ROW
from ndmapf_env.model.grid import Grid
from ndmapf_env.model.headings import has_headings
from ndmapf_env.model.instance import Instance
from ndmapf_env.sim import stepping
from ndmapf_env.sim.critic import AgentsState, WorldState, state_form
from ndmapf_env.sim.forms import fill_tail, in_form, of_flat, space_of
from ndmapf_env.sim.goals import NO_GOALS, goal_source
from ndmapf_env.sim.neighbours import Neighbours, scratch_for
from ndmapf_env.sim.observation import Observations, observation_space
from ndmapf_env.sim.options import OptionResolver
from ndmapf_env.sim.progress import SetOffs, actual_progress
from ndmapf_env.sim.right_of_way import labelled, require_grid
from ndmapf_env.sim.scoring import episode_statistics, results_of
from ndmapf_env.sim.sources import Source, draw, resolved
from ndmapf_env.sim.transition import AGENT, BLOCK, EPISODE, RUNNING, Rules, State, StepArguments
from ndmapf_env.sim.world import World, table_rows, world_key

__all__ = ["Simulator", "Source"]

_WITH_A_TAIL = ("flat", "bytes", "masked")


class Simulator:
    """Plays a batch of episodes.

    Its arrays have room for `num_agents`. An episode with fewer leaves the last rows idle.
    """

    def __init__(self, source: Source, batch: int, options: dict[str, Any], threads: int = 1) -> None:
        self.source = resolved(source)
        self._first = first = draw(self.source, 0)
        self._resolver = OptionResolver(options, first, self.source)
        self.options = self._resolver.options
        self.rules = self.options.rules()
        self.num_agents = self.options.max_agents or first.num_agents
        self.num_actions = first.graph.num_actions
        self._check(first)
        if self.options.mask != "walls" or self.options.neighbours:
            require_grid(first.graph)
        self.full_space = observation_space(first.graph, self.options.view_radius, self.options.lifelong)
        self.space = space_of(self.options.observation, self.full_space)
        batch = check_int(batch, "num_envs", 1)
        self._lay_out(batch)
        table_rows(first.graph, batch * self.num_agents)
        self._threads = min(check_int(threads, "threads", 1), batch)
        self._latest = first, first.with_on_goal(self.options.on_goal)
        self.instances = [self._latest[1]] * batch
        self.state = State(np.zeros((batch, self.num_agents), AGENT), np.zeros(batch, EPISODE))
        self.started = False
        has_set_offs = self.options.lifelong and has_headings(first.graph)
        self._set_offs = SetOffs(batch, self.num_agents) if has_set_offs else None
        self._prepare()

    def _lay_out(self, batch: int) -> None:
        boxes: Any = self.full_space
        self._view_shape = boxes["view"].shape
        self._offsets = boxes["goal_offset"].shape[0]
        self._view_size = self._row_size = math.prod(self._view_shape)
        if self.options.observation in _WITH_A_TAIL:
            self._row_size += self._offsets + self.num_actions
        own_size = self._row_type.itemsize * self._row_size + 12 * (self.options.neighbours or 0)
        size = batch * self.num_agents * own_size
        check_int(size, "The memory for one step's observations, in bytes,", 0, MAX_ENV_BYTES)

    @cached_property
    def _row_type(self) -> np.dtype[Any]:
        """A graph's views are small, so they are made in floats for every form."""
        in_bytes = self.options.observation == "bytes" and isinstance(self._first.graph, Grid)
        return np.dtype(np.int8 if in_bytes else np.float32)

    def _prepare(self) -> None:
        """Make all that a copy does not take over."""
        batch = len(self.instances)
        on_grid = isinstance(self._first.graph, Grid)
        self._worlds: dict[tuple[int, int], World] = {}
        self._world_of: list[World | None] = [None] * batch
        self._goal_sources = [NO_GOALS] * batch
        self._handles = np.zeros((batch, stepping.HANDLES, HANDLE_SIZE), np.int64)
        shares = np.array_split(np.arange(batch), self._threads)
        self._shares = [self._batch(rows, rows) for rows in shares]
        self._thread_of = [thread for thread, rows in enumerate(shares) for _ in rows]
        self._pool: ThreadPoolExecutor | None = None
        self._pool_owner = os.getpid()
        on_grids = stepping.play_by_right_of_way if self.options.has_right_of_way else stepping.play_on_grids
        self._play = Pinned(on_grids if on_grid else stepping.play_on_graphs)
        self._play_unseen = Pinned(stepping.play_unseen)
        self._negotiate = Pinned(stepping.negotiate) if self.options.mask == "handshake" else None
        self._find_neighbours = Pinned(stepping.find_neighbours)
        self._whole = self._batch(np.arange(batch), np.arange(batch))
        self._scratch = scratch_for(self.num_agents)
        self._columns = tuple(range(self._view_shape[-1] if on_grid else 1))
        self._no_step = StepArguments(self.rules, False, np.zeros((0, 0), np.int64), np.zeros((0, 0)))

    def _batch(self, rows: IntArray, slots: IntArray) -> stepping.Batch:
        return stepping.Batch(
            self.state, self._handles, *(np.ascontiguousarray(at, np.int64) for at in (rows, slots))
        )

    def action_space(self) -> spaces.Discrete:
        return labelled(spaces.Discrete(self.num_actions), self.options.mask)

    def central_state(self, form: str | None) -> AgentsState | WorldState:
        kind = AgentsState if state_form(form, self.options.observation) == "agents" else WorldState
        return kind(self._first.graph, self.num_agents)

    def change(self, **options: Any) -> None:
        """Change rules from the next step on."""
        self._resolver = OptionResolver(self._resolver.given | options, self._first, self.source)
        self.options = self._resolver.options
        self.rules = self.options.rules()
        if options.get("max_cycles"):
            self.state.episodes["max_cycles"] = self.rules.max_cycles

    @property
    def current_rules(self) -> Rules:
        """The rules, with the highest step limit of the present episodes."""
        limit = self.state.episodes["max_cycles"].max() or self.options.step_limit(self._first)
        return self.rules._replace(max_cycles=int(limit))

    @property
    def has_default_limit(self) -> bool:
        """Whether nobody has set the step limit of the first episode."""
        return self._resolver.options_for(self.instances[0]).max_cycles is None

    def fresh_seed(self, row: int) -> int:
        """Return a seed that follows from nothing."""
        return self._unseeded(row, secrets.randbits(63))

    def _unseeded(self, row: int, seed: int) -> int:
        self._drawn_in[row] = seed, os.getpid()
        return seed

    @cached_property
    def _drawn_in(self) -> dict[int, tuple[int, int]]:
        """By row: its latest seed that follows from no given one, and the process that drew it."""
        return {}

    def next_seed(self, row: int) -> int:
        """Return the seed for an unseeded reset: it follows from the last one, so a seeded run repeats.

        A forked copy of a run that was never seeded goes its own way.
        """
        if not self.started:
            return self.fresh_seed(row)
        last = int(self.state.episodes["seed"][row])
        following = draws.derive(last, draws.NEXT_EPISODE)
        drawn, process = self._drawn_in.get(row, (None, None))
        if drawn != last:
            return following
        return self._unseeded(row, following) if process == os.getpid() else self.fresh_seed(row)

    def _check(self, instance: Instance, is_given: bool = False) -> None:
        first = self._first
        if instance.graph.num_actions != self.num_actions or type(instance.graph) is not type(first.graph):
            raise InputError(
                f"The env got {instance!r} after {first!r}. Its spaces are fixed, so instances must agree "
                "in the number of actions, and all be grids, all be grids with headings, or all be graphs."
            )
        may_have_fewer = is_given or self.options.max_agents is not None
        if instance.num_agents > self.num_agents or (
            instance.num_agents < self.num_agents and not may_have_fewer
        ):
            raise InputError(
                f"The env is made for {self.num_agents} agents, and got {instance!r}. To vary the number of "
                "agents, give the env the largest as max_agents."
            )
        self._resolver.check(instance)
        if instance.shares_goals and not self.options.lifelong:
            raise InputError(f'Agents of {instance!r} share a goal, so it needs on_goal="next".')

    def instance_for(self, seed: int, given: Any = None) -> Instance:
        """Return the instance of the episode with this seed, unless another is `given`.

        It says whether agents vanish, so that a planner which is given only the instance knows.
        """
        if given is not None and not isinstance(given := resolved(given), Instance):
            raise InputTypeError(f"The option `instance` takes an Instance or its file, not {given!r}.")
        instance = draw(self.source, draws.checked_seed(seed)) if given is None else given
        self._check(instance, given is not None)
        if instance is not self._latest[0]:
            self._latest = instance, instance.with_on_goal(self.options.on_goal)
        return self._latest[1]

    def start(
        self, rows: Sequence[int], seeds: Sequence[int], instance: Instance, is_given: bool = False
    ) -> None:
        """Begin new episodes on an instance that `instance_for` gave, or that `is_given` to a reset."""
        goals = self._goal_source(instance, rows[0])
        world = self._world(instance)
        count = instance.num_agents
        agents = np.zeros(self.num_agents, AGENT)
        agents["state"][:count] = agents["set_off_from"][:count] = instance.start_states
        agents["vertex"][:count] = instance.start_indices
        agents["goal"][:count] = instance.goal_indices
        # By POGEMA's rules an agent vanishes only after a step, even if it starts on its goal.
        if self.rules.vanishes and not (self.rules.ties_by_index and self.rules.on_collision == BLOCK):
            agents["gone"][:count] = instance.start_indices == instance.goal_indices
        for row, seed in zip(rows, seeds):
            if self._world_of[row] is not world or self._goal_sources[row] is not goals:
                self._move_in(row, world, goals)
            self.instances[row] = instance
            if self._set_offs:
                self._set_offs.clear(row)
            self.state.episodes[row] = (seed, 0, 0, RUNNING, count, 0, 0)
        self.started = True
        self.state.agents.view(np.uint8)[rows] = agents.view(np.uint8)  # NumPy copies records field by field.
        self.state.agents["costs"][rows, :count] = world.rows_of(
            instance.goal_indices, self.state.agents["goal"]
        )
        self.state.episodes["max_cycles"][rows] = self._resolver.step_limit(
            instance, world.longest_trip, is_given
        )

    def _goal_source(self, instance: Instance, row: int) -> Any:
        if not self.options.lifelong:
            return NO_GOALS
        is_known = self._world_of[row] is not None and self.instances[row] is instance
        return self._goal_sources[row] if is_known else goal_source(instance)

    def _world(self, instance: Instance) -> World:
        if (key := world_key(instance)) not in self._worlds:
            self._worlds[key] = World(instance, self.state.agents.size, self.options)
        return self._worlds[key]

    def _move_in(self, row: int, world: World, goals: Any) -> None:
        last = self._world_of[row]
        world.users += 1
        if last is not None:
            last.users -= 1
            if last.users == 0:
                del self._worlds[last.key]
        stepping.set_handles(self._handles[row], world.handles(self._thread_of[row]), goals)
        self._world_of[row] = world
        self._goal_sources[row] = goals

    def _find_cost_rows(self, rows: IntArray) -> None:
        agents = self.state.agents
        for row in rows.tolist():
            world = self._world_of[row]
            count = self.instances[row].num_agents
            assert world is not None
            agents["costs"][row, :count] = world.rows_of(agents["goal"][row, :count], agents["goal"])

    def _complete(self) -> IntArray:
        """Work out the costs-to-go of new goals. Return the episodes that had some."""
        rows = np.flatnonzero((self.state.agents["costs"] == NO_ROW).any(axis=1))
        self._find_cost_rows(rows)
        return rows

    def _empty(self, episodes: int) -> Observations:
        agents = self.num_agents
        return Observations(
            np.empty((episodes, agents, self.num_actions), np.int8),
            np.empty((episodes, agents, self._offsets), np.float32),
            np.empty((5, episodes, agents, 1), np.int32),
            np.empty((episodes, agents, self._row_size), self._row_type),
            np.empty((episodes, agents), np.int8),
        )

    def _step_arguments(self, actions: IntArray) -> StepArguments:
        if actions.shape != self.state.agents.shape or not self.started:
            raise InputError(
                f"The simulator takes actions of shape {self.state.agents.shape}, once it has started."
            )
        return StepArguments(
            self.rules, True, np.ascontiguousarray(actions, np.int64), np.zeros(actions.shape)
        )

    def _own_pool(self) -> ThreadPoolExecutor:
        """Return the thread pool. A forked process has its parent's pool, but none of the threads."""
        if self._pool is None or self._pool_owner != os.getpid():
            self._pool = ThreadPoolExecutor(self._threads - 1)
            self._pool_owner = os.getpid()
        return self._pool

    def step(self, actions: IntArray, into: Observations | None = None) -> tuple[Observations, FloatArray]:
        """Play one step of every episode.

        `actions` is (episode, agent), and within the action space. `into` is from an earlier step.
        """
        out = self._empty(len(actions)) if into is None else into
        step = self._step_arguments(actions)
        if self._negotiate:
            self._negotiate(self._whole, step.actions)
        if self._threads == 1:
            complete = self._play(self._shares[0], step, out, self._columns)
        else:
            pool = self._own_pool()
            others = [pool.submit(self._play, share, step, out, self._columns) for share in self._shares[1:]]
            complete = self._play(self._shares[0], step, out, self._columns)
            complete &= all([other.result() for other in others])  # noqa: C419  # Each must be waited for.
        if self._set_offs:
            self._set_offs.note(self.state.agents)
        if not complete:
            self.observe(self._complete(), into=out)
        return out, step.rewards

    def step_unseen(self, actions: IntArray, rows: IntArray) -> FloatArray:
        """Play a step of the episodes in `rows` alone, and observe nothing. Return the rewards."""
        step = self._step_arguments(actions)
        if self.options.has_right_of_way:  # The rule reads the views.
            self.observe(rows)
        if self._negotiate:
            self._negotiate(self._batch(rows, rows), step.actions)
        if not self._play_unseen(self._batch(rows, rows), step):
            self._complete()
        if self._set_offs:
            self._set_offs.note(self.state.agents)
        return step.rewards

    def observe(self, rows: IntArray, into: Observations | None = None) -> Observations:
        """Observe these episodes: into their places among those of the whole batch, or else by themselves."""
        out = self._empty(len(rows)) if into is None else into
        slots = np.arange(len(rows)) if into is None else rows
        self._play(self._batch(rows, slots), self._no_step, out, self._columns)
        return out

    def neighbours(self, seen: Observations) -> dict[str, IntArray]:
        """Return the infos of the option `neighbours`, for observations of the whole batch."""
        if not self.options.neighbours:
            return {}
        out = Neighbours.blank(len(seen.flags), self.num_agents, self.options.neighbours)
        self._find_neighbours(self._whole, seen, self.options.view_radius, self._scratch, out)
        return {"neighbours": out.indices, "neighbour_offsets": out.offsets}

    def views(self, seen: Observations) -> Array:
        return seen.rows[..., : self._view_size].reshape(*seen.flags.shape, *self._view_shape)

    def as_dict(self, seen: Observations) -> dict[str, Array]:
        """Return the observations in the form "dict", with the axes (episode, agent) in front."""
        agent, time, vertex, goal, heading = seen.indices
        arrays = {"action_mask": seen.action_mask, "agent": agent, "goal_offset": seen.goal_offset}
        arrays |= {"time": time, "vertex": vertex, "view": self.views(seen)}
        if has_headings(self._first.graph):
            arrays["heading"] = heading
        return arrays | {"goal": goal} if self.options.lifelong else arrays

    def in_form(self, seen: Observations) -> Any:
        """Return the observations in the form of the options, with the axes (episode, agent) in front."""
        form = self.options.observation
        if form in _WITH_A_TAIL:
            fill_tail(seen.rows, seen.goal_offset, seen.action_mask)
            return of_flat(form, seen.rows, seen.action_mask)
        return in_form(form, self.as_dict(seen))

    def results(self, rows: IntArray) -> dict[str, Array]:
        """Return each figure of these episodes' results, as an array."""
        return results_of(self.state.agents[rows], self.state.episodes[rows], self.rules)

    def episode_statistics(self, rows: IntArray) -> dict[str, Array]:
        statistics = episode_statistics(self.state.agents[rows], self.state.episodes[rows], self.rules)
        statistics["under_way"] = np.array([self._under_way(row) for row in rows.tolist()])
        for at, row in enumerate(rows.tolist()):
            instance = self.instances[row]
            if self.options.lifelong and instance.actual_dynamics is not None:
                agents = self.state.agents[row, : instance.num_agents]
                set_offs = self._set_offs.of(row) if self._set_offs else []
                found = actual_progress(instance, agents, int(self.state.episodes["seed"][row]), set_offs)
                statistics["covered"][at], statistics["under_way"][at] = found
        return statistics

    def _under_way(self, row: int) -> float:
        """Return the steps that have been covered of the unfinished trips, with lifelong goals."""
        world = self._world_of[row]
        if world is None or not self.options.lifelong:
            return 0.0
        return world.progress(self.state.agents[row, : self.instances[row].num_agents])

    def result(self, row: int) -> dict[str, Any]:
        """Return an episode's result. If it is still running, that is as if the step limit were now."""
        agents, episodes = self.state.agents[row : row + 1], self.state.episodes[[row]]
        if episodes["status"][0] == RUNNING:
            episodes["max_cycles"] = episodes["time"]
        return {key: values.item() for key, values in results_of(agents, episodes, self.rules).items()}

    def close(self) -> None:
        if self._pool is not None:
            self._pool.shutdown()
            self._pool = None

    def __getstate__(self) -> dict[str, Any]:
        prepared = (
            "_worlds",
            "_world_of",
            "_goal_sources",
            "_handles",
            "_shares",
            "_whole",
            "_pool",
            "_play",
            "_play_unseen",
        )
        return {name: value for name, value in vars(self).items() if name not in prepared}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.state = State(self.state.agents.astype(AGENT), self.state.episodes.astype(EPISODE))
        self._prepare()
        if self.started:
            for row, instance in enumerate(self.instances):
                self._move_in(row, self._world(instance), self._goal_source(instance, row))
            self._find_cost_rows(np.arange(len(self.instances)))
