"""`FollowPlan`, which executes one common plan on any track that sees other agents."""

from collections.abc import Callable, Sequence
from typing import Any

from ndmapf_env import Instance
from ndmapf_env.arrays import IntArray
from ndmapf_env.checks import Unsupported, check_choice, check_int
from ndmapf_env.sim.episodes import Episodes
from ndmapf_env.sim.handshake import ROUNDS
from planners.budget import Budget
from planners.classical.plan import Plan
from planners.errors import NotPlanned, require_instance
from planners.following.execution import Execution
from planners.following.paths import Paths, as_paths, plan_from
from planners.following.routes import Routes
from planners.local.careful.known_map import KnownMap
from planners.local.planner import Controller, DecentralisedPlanner
from planners.observations import Observations, is_lifelong
from planners.team.lacam import LaCAM

MOST_AGENTS = 1500  # Their beliefs take 0.9 GB.
_ITERATIONS_FOR_AN_AGENT = 50
_ONE_SHOT_ONLY = "A plan cannot follow goals that change. Use Reactive, PIBT or LaCAM."


class _GivenPaths(LaCAM):
    """LaCAM's executor, for a plan from elsewhere."""

    def __init__(self, paths: Paths, seed: int, follows_closely: bool) -> None:
        super().__init__(seed=seed, iterations=0, follows_closely=follows_closely)
        self._given = paths

    def _classical_plan(self, instance: Instance, budget: Budget) -> Plan:
        return plan_from(instance, self._problem.tables, self._given)


class _Decentralised(DecentralisedPlanner):
    def __init__(self, planner: LaCAM, has_messages: bool) -> None:
        super().__init__(planner.seed)
        self._planner = planner
        self._has_messages = has_messages

    def _prepare(self, instance: Instance, known: KnownMap) -> None:
        if instance.num_agents > MOST_AGENTS:
            raise Unsupported(f"Only the team track follows a plan for more than {MOST_AGENTS:,} agents.")
        is_given = isinstance(self._planner, _GivenPaths)
        # Others' plans leave no room for wrong turns. An agent waits for that room when it gets there.
        certain = Instance.unchecked(
            instance.graph.with_dynamics(None), instance.start_states, instance.goal_indices, "", ""
        )
        planned = certain if is_given and known.grid.has_wrong_turns else instance
        self._planner.plan(planned, "vanish" if instance.vanishes else "stay")
        self._routes = Routes.of(instance, *self._planner.timed_plan())

    def _controller(self, known: KnownMap, seed: int) -> Controller:
        return Execution(known, self._routes, seed, self._has_messages)


class FollowPlan:
    """This planner has all agents carry one classical plan, and pass each vertex in its order.

    It never collides if the model is right. It plays one-shot goals, and on the tracks "local" and
    "messages" it needs a grid and at most 1,500 agents.

    Args:
        paths: The plan: a list of vertices for each agent, one for each step, or a file of paths as EECBS or
            LaCAM writes it. By default `LaCAM` makes one.
        track: What the agents know of each other's progress. With "team" they know all, as in `LaCAM`. With
            "local" each judges it from its own views, and with "messages" also from what its neighbours have
            heard. On those two, an agent that is off its path or is blocked for long plays as `Reactive`.
        iterations: The iterations of LNS for a plan of its own. By default there are 50 for each agent.
        seed: The seed of its random choices.

    Raises:
        InputError: From `plan`, if the paths jump, collide, miss a start or a goal, or rotate unsafely.

    Examples:
        >>> from evaluation import compare
        >>> from ndmapf_env import Delay, Instance
        >>> instance = Instance.on_grid(["...", "@.@"], [(0, 0), (1, 1)], [(0, 2), (0, 1)], Delay(0.5))
        >>> paths = [[(0, 0), (0, 1), (0, 2)], [(1, 1), (1, 1), (0, 1)]]
        >>> compare({"mine": FollowPlan(paths, "local")}, [instance], 5).summary()["success"].item()
        1.0
    """

    _player: Any = None
    _episode_seed = 0

    def __init__(
        self, paths: Any = None, track: str = "team", *, iterations: int | None = None, seed: int = 0
    ) -> None:
        self.paths = None if paths is None else as_paths(paths)
        self.track = check_choice(track, "track", ["local", "messages", "team"])
        self.rounds = (1 + ROUNDS) * (track == "messages")
        self.iterations = None if iterations is None else check_int(iterations, "iterations", 0)
        self.seed = check_int(seed, "seed", 0)

    def plan(self, instance: Instance, on_goal: str | None = None) -> None:
        """Make the plan for `instance`, or check the given one. `on_goal` is the env's option."""
        self._player = None
        instance = require_instance(instance).with_on_goal(on_goal)
        if (on_goal or instance.usual_on_goal) == "next":
            raise Unsupported(_ONE_SHOT_ONLY)
        is_central = self.track == "team"
        iterations = (
            _ITERATIONS_FOR_AN_AGENT * instance.num_agents if self.iterations is None else self.iterations
        )
        planner = LaCAM(seed=self.seed, iterations=iterations, follows_closely=is_central)
        if self.paths is not None:
            planner = _GivenPaths(self.paths, self.seed, is_central)
        player = planner if is_central else _Decentralised(planner, self.track == "messages")
        player.plan(instance)
        player.reset(self._episode_seed)
        self._player = player

    def _planned(self, is_lifelong: bool) -> Any:
        if self._player is None:
            raise NotPlanned(self)
        if is_lifelong:
            raise Unsupported(_ONE_SHOT_ONLY)
        return self._player

    def reset(self, seed: int = 0) -> None:
        """Begin an episode."""
        self._episode_seed = seed
        if self._player is not None:
            self._player.reset(seed)

    def act(self, obs: Observations) -> dict[str, int]:
        """Return an action for each agent in `obs`."""
        return self._planned(is_lifelong(obs)).act(obs)

    def batched_actor(self, seeds: Sequence[int]) -> Callable[[Episodes], IntArray] | None:
        """Return a function that acts in a batch of episodes, or None if each must be played by `act`."""
        return self._planned(False).batched_actor(seeds)
