"""The baselines of each task. They count work instead of time, so they are reproducible."""

from dataclasses import replace
from typing import NamedTuple

from evaluation.running.methods import Method, parse_method
from evaluation.scoring.suites import ROBUST, Task

_SMALL_TEAM = 10  # KRobustCBS rarely finds a plan for more agents.


class _Work(NamedTuple):
    """The iterations of LNS and the nodes of the constraint tree that the offline planners get."""

    lns_iterations: int
    dpcbs_iterations: int
    dpcbs_nodes: int


# A node or an iteration takes longer with more agents, times and outcomes. With wrong turns everywhere, one
# of DeltaPolicyCBS's takes seconds. Where every move can fail it can take minutes, and a safe solution
# would need paths that never meet, so the safe search gets little or no work there.
_WORK = {
    "grid": _Work(1000, 1000, 50_000),
    "grid-mixed": _Work(1000, 1000, 50_000),
    "grid-turns": _Work(300, 20, 50),
    "warehouse-mixed": _Work(200, 200, 2000),
    "random-turns": _Work(10, 1, 0),
    "random": _Work(1000, 1000, 0),
    "rooms": _Work(200, 200, 0),
    "maze": _Work(1000, 1000, 0),
    "warehouse": _Work(200, 200, 0),
    "random-small": _Work(500, 500, 10_000),
    "rooms-small": _Work(500, 500, 10_000),
    "ring-roads": _Work(500, 500, 20_000),
    "grid-failures": _Work(1000, 5, 20),
    "maze-failures": _Work(300, 1, 0),
    "random-failures": _Work(100, 0, 0),
    "rooms-pauses": _Work(100, 0, 0),
    "random-pauses": _Work(100, 0, 0),
    "warehouse-breakdowns": _Work(100, 1, 0),
    "maze-hidden-rates": _Work(300, 1, 0),
    "rooms-likelier-delays": _Work(200, 200, 0),
    "random-longer-delays": _Work(200, 200, 0),
    "grid-unexpected-delays": _Work(1000, 1000, 50_000),
    "random-unexpected-failures": _Work(500, 500, 10_000),
    "rooms-unexpected-turns": _Work(200, 200, 0),
    "grid-headings": _Work(500, 500, 5000),
    "random-small-headings": _Work(200, 200, 1000),
    "maze-headings": _Work(300, 300, 0),
    "random-headings": _Work(100, 100, 0),
    "rooms-pauses-headings": _Work(30, 0, 0),
}
# With wrong turns or pauses, the pruned search has an incumbent to improve, and its nodes are quicker.
_PRUNED_WORK = {
    "grid-turns": _Work(0, 300, 200),
    "random-turns": _Work(0, 100, 0),
    "grid-failures": _Work(0, 300, 200),
    "maze-failures": _Work(0, 300, 0),
    "random-failures": _Work(0, 100, 0),
    "rooms-pauses": _Work(0, 100, 0),
    "random-pauses": _Work(0, 100, 0),
    "warehouse-breakdowns": _Work(0, 100, 0),
    "maze-hidden-rates": _Work(0, 300, 0),
}
_NO_WORK = _Work(0, 0, 0)  # The offline planners do not play lifelong goals.


def _offline(task: Task) -> dict[str, str]:
    work = _WORK.get(task.name, _NO_WORK)
    pruned = _PRUNED_WORK.get(task.name, work)
    return {
        "DeltaPolicyCBS": f"dpcbs:iterations={work.dpcbs_iterations}:nodes={work.dpcbs_nodes}",
        "DeltaPolicyCBS-0.001": (
            f"dpcbs:iterations={pruned.dpcbs_iterations}:nodes={pruned.dpcbs_nodes}:prune=0.001"
        ),
        "PolicyLNS, risk 0.001": f"lns:iterations={work.lns_iterations}:risk=0.001",
    }


def _lacam(task: Task) -> str:
    return f"lacam:iterations={50 * task.agents}"


# The local and messages tracks' methods that never collide if the model is right.
_DECENTRALISED = {
    "FollowPlan, local": "follow:track=local",
    "Reactive": "reactive",
    "Careful": "careful",
    "FollowPlan, messages": "follow:track=messages",
    "Careful, handshake": "careful:handshake=true",
    "Talker": "talker",
}
_LEARNED = frozenset(
    {"Careful", "Careful, handshake", "Talker", "PPO"}
    | {"Generalist", "Generalist, right of way", "Shielded generalist"}
)


def kind_of(label: str) -> str:
    """Return whether a baseline is "planned" or "learned"."""
    return "learned" if label in _LEARNED else "planned"


def _of_standard(task: Task) -> dict[str, str]:
    return _offline(task) | {
        "Independent": "independent",
        **_DECENTRALISED,
        "Generalist, right of way": "generalist:right_of_way=true",
        "Generalist": "generalist",
        "PPO": "ppo",
        "LaCAM": _lacam(task),
        "PIBT": "pibt",
        "Shielded generalist": "generalist:shield=true",
    }


def _of_robust(task: Task) -> dict[str, str]:
    k_robust = {"KRobustCBS, k = 2": "krobust:k=2:nodes=3000"} if task.agents <= _SMALL_TEAM else {}
    return _offline(task) | {
        **k_robust,
        "Independent": "independent",
        **_DECENTRALISED,
        "LaCAM": _lacam(task),
        "LaCAM, replanning": f"{_lacam(task)}:replan=true",
        "LaCAM, no close following": f"{_lacam(task)}:follows_closely=false",
        "PIBT": "pibt",
    }


def _of_headings(task: Task) -> dict[str, str]:
    left_out = ("DeltaPolicyCBS-0.001", "Generalist, right of way", "Generalist", "PPO")
    return {label: text for label, text in _of_standard(task).items() if label not in left_out}


def baselines_of(task: Task) -> dict[str, Method]:
    of_suite = _of_headings if task.headings else _of_robust if task.part in ROBUST.parts else _of_standard
    texts = of_suite(task)
    return {label: replace(parse_method(text), label=label) for label, text in texts.items()}
