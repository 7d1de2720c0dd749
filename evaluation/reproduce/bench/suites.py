"""The rows of the planners' benchmarks: which planner plays which instances, for how long."""

from collections.abc import Callable
from functools import partial
from typing import Any

from evaluation.reproduce.bench import pogema_sets
from evaluation.reproduce.bench.rows import Row, Settings
from ndmapf_env import Delay, Instance, InstanceSampler, Pause, WrongTurn, paper_instances, preset
from ndmapf_env.generators import empty_map, maze_map, random_map, room_map
from ndmapf_env.model.dynamics import Dynamics
from ndmapf_env.presets import FAMILIES, random_scenarios
from planners import PIBT, DeltaPolicyCBS, KRobustCBS, LaCAM, PolicyLNS, Shielded
from planners.local.learned import LearnedPolicy

_DELAY_TABLES = [("grid", 10), ("grid-mixed", 10), ("grid-mixed", 13), ("warehouse-mixed", 20)]
_DELAY_SETTINGS = [(*table, p) for table in _DELAY_TABLES for p in (0.1, 0.2, 0.5)]
_SCALE = {
    "random-32-32-20": (50, 100, 200, 400),
    "room-32-32-4": (100,),
    "maze-32-32-2": (100,),
    "warehouse-10-20-10-2-1": (200, 1000),
    "den520d": (50, 1000),
}
_PRICED = {"random-32-32-20": (10, 20, 50, 100), "room-32-32-4": (10, 20, 50), "maze-32-32-2": (10, 20)}
_WORLDS: dict[str, Callable[[int], list[str]]] = {
    "grid": lambda seed: empty_map(8, 8),
    "maze": lambda seed: maze_map(21, 21, 1, seed=seed, loops=0.4),
    "random": lambda seed: random_map(32, 32, 0.2, seed=seed),
    "rooms": lambda seed: room_map(23, 23, seed=seed),
}
_RISK = 1e-3
_FIRST_UNSEEN_SEED = (1 << 63) + 1  # No training draws odd seeds this large.


def _movingai(settings: Settings, family: str, agents: int, p: float, method: str, planner: Any) -> Row:
    """`family` is one of the paper's, or a map with two scenarios on which every move may be delayed."""
    label = f"{family}/{agents}/{p:g}/{method}"
    if family in FAMILIES:
        load = partial(paper_instances, family, agents, p, data=settings.data, scenarios=settings.scenarios)
        return Row(label, load, planner)
    count = min(settings.scenarios, 2)
    return Row(label, partial(random_scenarios, family, agents, Delay(p), count, settings.data), planner)


def _cbs(settings: Settings) -> list[Row]:
    limit = settings.time_limit or 60
    searches = {"tuned": DeltaPolicyCBS(limit), "plain": DeltaPolicyCBS(limit, plain=True)}
    return [
        _movingai(settings, *setting, *search) for setting in _DELAY_SETTINGS for search in searches.items()
    ]


def _krobust(settings: Settings) -> list[Row]:
    """The plans do not depend on p."""
    planners = {f"k={k}": KRobustCBS(k, settings.time_limit or 60) for k in range(3)}
    return [
        _movingai(settings, *table, 0, *planner)
        for table in _DELAY_TABLES[1:]
        for planner in planners.items()
    ]


def _lns(settings: Settings) -> list[Row]:
    def row(family: str, agents: int, p: float, seconds: float, risk: float = 0.0) -> Row:
        return _movingai(settings, family, agents, p, "lns", PolicyLNS(settings.time_limit or seconds, risk))

    return [
        *(row(*setting, seconds=2) for setting in _DELAY_SETTINGS),
        *(row("grid-turns", 7, p, seconds=2, risk=_RISK) for p in (0.1, 0.5)),
        *(row("warehouse-turns", 10, p, seconds=10, risk=_RISK) for p in (0.1, 0.5)),
        row("warehouse-mixed", 100, 0.2, seconds=10),
        row("warehouse-mixed", 200, 0.2, seconds=30),
        row("warehouse-mixed", 400, 0.2, seconds=10),
        row("warehouse", 30, 0.2, seconds=30),
        row("den520d", 50, 0.2, seconds=60),
        row("Paris_1_256", 50, 0.2, seconds=60),
    ]


def _odd_scenarios(settings: Settings, name: str, agents: int, last: int) -> list[Instance]:
    """Return scenarios 1, 3 and so on up to `last`, with every move delayed."""
    return random_scenarios(name, agents, Delay(0.2), min(settings.scenarios, last), settings.data)[::2]


def _scale(settings: Settings) -> list[Row]:
    load = partial(_odd_scenarios, settings, last=5)
    limit = settings.time_limit or 10
    methods = [
        ("first", PolicyLNS(limit, iterations=0), 0),
        ("lns", PolicyLNS(limit), 0),
        ("lacam", LaCAM(limit), 10),
    ]
    return [
        Row(f"{name}/{agents}/0.2/{method}", partial(load, name, agents), planner, episodes)
        for name, counts in _SCALE.items()
        for agents in counts
        for method, planner, episodes in methods
    ]


def _prices(settings: Settings) -> list[Row]:
    load = partial(_odd_scenarios, settings, last=3)
    limit = settings.time_limit or 10
    planners = {"lns": PolicyLNS(limit), "dpcbs": DeltaPolicyCBS(limit)}
    return [
        Row(f"{name}/{agents}/0.2/{method}", partial(load, name, agents), planner)
        for name, counts in _PRICED.items()
        for agents in counts
        for method, planner in planners.items()
        if method == "lns" or agents == counts[0]
    ]


def _unseen(world: str, agents: int, dynamics: Dynamics, count: int) -> list[Instance]:
    """Return instances on a new map each, that no training and no tuning has drawn."""
    sampler = InstanceSampler(_WORLDS[world], agents, dynamics)
    return [sampler(_FIRST_UNSEEN_SEED + 2 * number) for number in range(count)]


def _risk(settings: Settings) -> list[Row]:
    """Return the rows with long delays, where a risk saves most."""
    stalls = Delay(0.05, extra=(2, 8))
    return [
        Row(
            f"{world}/{agents}/{risk:g}",
            partial(_unseen, world, agents, stalls, min(settings.scenarios, 20)),
            PolicyLNS(settings.time_limit or 10, risk),
        )
        for world, agents in (("rooms", 16), ("random", 96))
        for risk in (0, 1e-5, 1e-3, 0.05)
    ]


def _pauses(settings: Settings) -> list[Row]:
    limit = settings.time_limit or 10
    pauses = {"failures": Pause(0.2), "pauses": Pause(0.01, steps=(10, 20))}
    tasks = [("grid", 10), ("maze", 24), ("random", 96)], [("rooms", 24), ("random", 96)]
    planners = {f"{risk:g}": PolicyLNS(limit, risk) for risk in (_RISK, 0.05)}
    return [
        Row(
            f"{world}/{agents}/{kind}/{method}",
            partial(_unseen, world, agents, pause, min(settings.scenarios, 20)),
            planner,
        )
        for (kind, pause), own in zip(pauses.items(), tasks)
        for world, agents in own
        for method, planner in (planners | {"pruned": DeltaPolicyCBS(limit, _RISK)}).items()
    ]


def _proofs(settings: Settings) -> list[Row]:
    return [
        Row(
            f"{world}/{agents}/0.2/dpcbs",
            partial(_unseen, world, agents, Delay(0.2), count * settings.scenarios // 25 or 1),
            DeltaPolicyCBS(settings.time_limit or 10),
        )
        for world, agents, count in (("grid", 10, 40), ("random", 10, 20), ("rooms", 8, 20))
    ]


def _first(sampler: Callable[[int], Instance], settings: Settings) -> Callable[[], list[Instance]]:
    return lambda: [sampler(seed) for seed in range(4 * settings.scenarios)]


def _online(settings: Settings) -> list[Row]:
    limit = settings.time_limit or 1
    lacam = {"lacam": LaCAM(limit)}
    pibt = {"pibt": PIBT()}
    turns = InstanceSampler(random_map(32, 32, 0.2), 32, WrongTurn(0.05))
    tasks: list[tuple[str, Any, int, dict[str, Any]]] = [
        ("random/32/0.2", preset("random", "test"), 256, lacam | pibt),
        ("grid-turns/7/0.1", preset("grid-turns", "test"), 64, lacam | pibt),
        ("random-turns/32/0.05", turns, 256, lacam | {"lacam-risk": LaCAM(limit, risk=0.01)} | pibt),
    ]
    return [
        Row(f"{task}/{method}", _first(sampler, settings), planner, 3, {"max_cycles": max_cycles})
        for task, sampler, max_cycles, methods in tasks
        for method, planner in methods.items()
    ]


def _generalist(settings: Settings) -> list[Row]:
    policy = LearnedPolicy.generalist()
    methods: list[tuple[str, Any, str]] = [("alone", policy, "block"), ("alone-counted", policy, "count")]
    methods += [("shielded", Shielded(policy), "count"), ("pibt", PIBT(), "count")]
    return [
        Row(
            f"{task.name}/{method}",
            _first(task, settings),
            agent,
            3,
            {"max_cycles": task.max_cycles, "on_collision": mode},
        )
        for task in (preset(name, "test") for name in ("random", "rooms", "maze", "warehouse"))
        for method, agent, mode in methods
    ]


def _turns(settings: Settings) -> list[Row]:
    """Return the rows with wrong turns everywhere, on a new map for each instance."""
    methods = {
        "careful": LearnedPolicy.careful(),
        "careful-shielded": Shielded(LearnedPolicy.careful()),
        "generalist-shielded": Shielded(LearnedPolicy.generalist()),
        "pibt": PIBT(),
        "lacam": LaCAM(settings.time_limit or 1),
    }
    load = partial(_unseen, dynamics=WrongTurn(0.05), count=4 * settings.scenarios)
    return [
        Row(f"{world}/{agents}/{method}", partial(load, world, agents), agent, 3, {"max_cycles": 256})
        for world, agents in (("maze", 12), ("random", 32), ("rooms", 12))
        for method, agent in methods.items()
    ]


SUITES = {
    "cbs": _cbs,
    "krobust": _krobust,
    "lns": _lns,
    "scale": _scale,
    "prices": _prices,
    "risk": _risk,
    "pauses": _pauses,
    "proofs": _proofs,
    "online": _online,
    "generalist": _generalist,
    "turns": _turns,
    "pogema": pogema_sets.one_shot,
    "lifelong": pogema_sets.lifelong,
}
