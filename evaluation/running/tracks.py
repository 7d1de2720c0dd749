"""Finding out whether a method sees no more than its track allows. It guards against mistakes alone.

The method plays the beginning of an episode. It is then shown that episode again, with what it must not use
replaced, and has to choose the same actions.
"""

import copy
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from evaluation.running.cases import Case
from evaluation.running.play import seed_globals
from ndmapf_env import parallel_env
from ndmapf_env.arrays import Array, IntArray
from ndmapf_env.model.graph import WAIT
from ndmapf_env.protocol import TRACKS, begin_episode, method_seed
from planners import PogemaAgent, RightOfWay, Shielded
from planners.local.function import BatchPolicy

CHECKED = "checked"
DECLARED = "declared"

_STEPS = 48
_GROUPS = 3  # One group of agents after the other keeps its rows.
_ROUNDING = 1e-3  # of the actions: a near tie can flip when the rest of the network's batch changes
_SHADES = np.array([0, 0.5, 1], np.float32)

Rows = dict[str, dict[str, Array]]
"""One step's observations."""


class Track(NamedTuple):
    name: str  # empty if nobody has said
    standing: str  # CHECKED or DECLARED
    is_refuted: bool = False  # Then it is wider than what was claimed or presumed.

    def rank(self) -> tuple[int, bool]:
        """Return a key that rises with what the method may see."""
        return (*TRACKS, "").index(self.name), self.standing != CHECKED

    def objection(self, method: str) -> str:
        cause = "the other agents' observations" if self.name == "team" else "the view"
        return f"{method} is on the {self.name} track, for an agent's action changed with {cause}."

    def __str__(self) -> str:
        return f"{self.name} ({self.standing})" if self.name else "not stated"


def widest(tracks: Iterable[str]) -> str:
    return max((track for track in tracks if track in TRACKS), key=TRACKS.index, default="")


def verdict(claims: Iterable[str], findings: Sequence[str]) -> Track:
    """Combine the claimed tracks with the findings.

    A finding is the track that a check has shown, or empty if it could not tell.
    """
    claimed = widest(claims)
    name = widest([claimed, *findings])
    is_shown = name in findings and (name == "team" or all(findings))
    if name and is_shown:
        return Track(name, CHECKED, is_refuted=name != (claimed or "local"))
    return Track(name, DECLARED, is_refuted=name != claimed) if claimed else Track("", "")


def innermost(agent: Any) -> Any:
    while isinstance(agent, RightOfWay | Shielded):
        agent = agent.policy
    return agent


def is_only_presumed_local(agent: Any) -> bool:
    """A BatchPolicy's function gets all agents' rows, and its author may not have said what it does."""
    inner = innermost(agent)
    return type(inner) is BatchPolicy and "track" not in vars(inner) and agent.track == "local"


class _Trial:
    def __init__(self, agent: Any, case: Case) -> None:
        self._agent = agent
        self._case = case
        self._seed = case.seeds[0]
        self._random = np.random.default_rng(0)
        self._begin(self._seed)
        self._real, self._actions = self._played(self._seed, agent.act, _STEPS, case.options)
        # In the decoy env the agents move at random, and no episode ends early.
        endless = case.options | {"stop_at_goals": False, "on_collision": "count"}
        self._decoy = self._played(self._seed + 1, self._wander, len(self._real), endless)[0]
        masks = [[own["action_mask"] for own in rows.values()] for rows in self._real]
        self._has_a_choice = np.sum(masks, axis=2) > 1

    def _begin(self, seed: int) -> None:
        seed_globals(seed)
        begin_episode(self._agent, method_seed(seed))

    def _played(
        self, seed: int, act: Callable[[Rows], Any], steps: int, options: dict[str, Any]
    ) -> tuple[list[Rows], IntArray]:
        env = parallel_env(self._case.instance, **options)
        obs = env.reset(seed=seed)[0]
        seen: list[Rows] = []
        actions = []
        while env.agents and len(seen) < steps:
            seen.append(obs)
            chosen = act(_copied(obs))
            actions.append(_in_order(chosen, obs))
            obs = env.step(chosen)[0]
        return seen, np.array(actions)

    def _wander(self, rows: Rows) -> dict[str, int]:
        masks = np.array([own["action_mask"] for own in rows.values()])
        return dict(zip(rows, (masks * self._random.random(masks.shape)).argmax(axis=1).tolist()))

    def _changes(self, shown: list[Rows], seed: int, asks: int = 1) -> Array:
        """Return where the method now chooses another action, as (step, agent)."""
        self._begin(seed)
        actions = []
        for rows in shown:
            answers = [self._agent.act(_copied(rows)) for _ in range(asks)]
            actions.append(_in_order(answers[-1], rows))
        return (np.array(actions) != self._actions) & self._has_a_choice

    def _with_noise_in_view(self, own: dict[str, Array]) -> dict[str, Array]:
        is_in_transit = not own["action_mask"][1:].any()  # It may read that from its own cell.
        return own if is_in_transit else own | {"view": self._random.choice(_SHADES, own["view"].shape)}

    def keeps_to(self, track: str) -> bool:
        names = list(self._real[0])
        changes = 0
        for group in range(min(_GROUPS, len(names))):
            shown = []
            for real, decoy in zip(self._real, self._decoy):
                kept = {name: real[name] for name in names[group::_GROUPS]}
                if track == "offline":
                    kept = {name: self._with_noise_in_view(own) for name, own in kept.items()}
                shown.append(decoy | kept)
            changes += self._changes(shown, self._seed)[:, group::_GROUPS].sum()
        return changes <= _ROUNDING * self._has_a_choice.sum()

    def may_draw(self) -> bool:
        """Return whether the method seems to be random.

        Agents that draw from one generator change each other's choices, and yet learn nothing by that.
        """
        return bool(self._changes(self._real, self._seed + 1, asks=2).any())


def _copied(rows: Rows) -> Rows:
    return {name: {key: array.copy() for key, array in own.items()} for name, own in rows.items()}


def _in_order(actions: Any, rows: Rows) -> list[int]:
    return [int(np.ravel(actions.get(name, WAIT))[0]) for name in rows]


def _found(agent: Any, claimed: str, case: Case) -> str:
    trial = _Trial(agent, case)
    if trial.keeps_to(claimed):
        return claimed
    if trial.may_draw():
        return ""
    return "local" if claimed == "offline" and trial.keeps_to("local") else "team"


def found_track(agent: Any, claimed: str, case: Case, is_the_users: bool) -> str:
    """Return the `claimed` track if it holds, a wider one if not, and nothing if that cannot be told.

    If the object `is_the_users`, a copy is tried, so that it goes on as if nothing had happened.
    """
    if isinstance(innermost(agent), PogemaAgent):  # Its views are made from all agents' rows.
        return ""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return _found(copy.deepcopy(agent) if is_the_users else agent, claimed, case)
        except Exception:  # A sound method may well refuse observations that contradict each other.
            return ""
