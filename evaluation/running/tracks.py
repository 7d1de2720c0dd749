"""Trying to refute that a method sees no more than its track allows. It guards against mistakes alone.

The method plays the beginning of an episode. It is then shown that episode again, with what it must not use
replaced, and has to choose the same actions. Both sides get the same random draws.
"""

import copy
import warnings
from collections.abc import Callable, Iterable, Sequence
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from evaluation.running.cases import Case
from evaluation.running.generators import Generators
from evaluation.running.hops import Rows, beyond_reach
from evaluation.running.play import begin
from ndmapf_env import parallel_env
from ndmapf_env.arrays import Array, IntArray
from ndmapf_env.model.graph import WAIT
from ndmapf_env.protocol import TRACKS, allowing_other_moves, rounds_of
from planners import Handshake, PogemaAgent, RightOfWay, Shielded
from planners.local.function import BatchPolicy

NOT_REFUTED = "not refuted"
FOUND = "found"
DECLARED = "declared"

_STEPS = 48
_SUSPECT_STEPS = 4  # that are tried one by one
_GROUPS = 3  # One group of agents after the other keeps its rows.
_ROUNDING = 1e-3  # of the actions: a near tie can flip when the rest of the network's batch changes
_SHADES = np.array([0, 0.5, 1], np.float32)


class Track(NamedTuple):
    name: str  # empty if nobody has said
    standing: str  # NOT_REFUTED, DECLARED, or FOUND if it is wider than what was claimed or presumed
    rounds: int = 0  # of messages

    @property
    def is_refuted(self) -> bool:
        return self.standing == FOUND

    def rank(self) -> tuple[int, bool]:
        """Return a key that rises with what the method may see."""
        return (*TRACKS, "").index(self.name), self.standing == DECLARED

    def objection(self, method: str) -> str:
        cause = "observations that cannot reach it" if self.name == "team" else "the view"
        return f"{method} is on the {self.name} track, for an agent's action changed with {cause}."

    def __str__(self) -> str:
        rounds = f", {self.rounds} round{'s' * (self.rounds > 1)}" if self.name == "messages" else ""
        return f"{self.name}{rounds} ({self.standing})" if self.name else "not stated"


def widest(tracks: Iterable[str]) -> str:
    return max((track for track in tracks if track in TRACKS), key=TRACKS.index, default="")


def verdict(claims: Iterable[str], findings: Sequence[str]) -> Track:
    """Combine the claimed tracks with the findings.

    A finding is the narrowest track that a check has not refuted, or empty if it could not tell.
    """
    claimed = widest(claims)
    name = widest([claimed, *findings])
    if name and name != (claimed or "local"):
        return Track(name, FOUND)
    if name in findings and all(findings):
        return Track(name, NOT_REFUTED)
    return Track(claimed, DECLARED if claimed else "")


def innermost(agent: Any) -> Any:
    while isinstance(agent, RightOfWay | Shielded | Handshake):
        agent = agent.policy
    return agent


def is_only_presumed_local(agent: Any) -> bool:
    """A BatchPolicy's function gets all agents' rows, and its author may not have said what it does."""
    inner = innermost(agent)
    return type(inner) is BatchPolicy and "track" not in vars(inner) and agent.track == "local"


class _Answers(NamedTuple):
    actions: IntArray  # (step, agent)
    states: list[Any]  # of the generators, after each step


class _Trial:
    def __init__(self, agent: Any, case: Case) -> None:
        self._agent = agent
        self._case = case
        self._seed = case.seeds[0]
        self._random = np.random.default_rng(0)
        begin(agent, self._seed)
        self._real, self._actions = self._played(self._seed, agent.act, _STEPS, case.options)
        # In the decoy env the agents move at random, and a collision does not end the episode.
        endless = case.options | {"stop_at_goals": False, "on_collision": "count"}
        self._decoy = self._played(self._seed + 1, self._wander, len(self._real), endless)[0]
        self._decoy += self._decoy[-1:] * (len(self._real) - len(self._decoy))  # All may have vanished.
        masks = [[own["action_mask"] for own in rows.values()] for rows in self._real]
        self._has_a_choice = np.sum(masks, axis=2) > 1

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
            now = env.step(chosen)[0]  # Those who have vanished keep their last observations.
            obs = {name: now.get(name) or own | {"time": own["time"] + 1} for name, own in obs.items()}
        return seen, np.array(actions)

    def _wander(self, rows: Rows) -> dict[str, int]:
        masks = np.array([own["action_mask"] for own in rows.values()])
        return dict(zip(rows, (masks * self._random.random(masks.shape)).argmax(axis=1).tolist()))

    def _answers(self, shown: list[Rows], seed: int, generators: Generators | None = None) -> _Answers:
        if generators:
            generators.rewind()
        begin(self._agent, seed)
        actions = []
        states: list[Any] = []
        for rows in shown:
            actions.append(_in_order(self._agent.act(_copied(rows)), rows))
            if generators and not states:  # A reset, or the first step, may have made new ones.
                generators = Generators(self._agent)
            states.append(generators and generators.states())
        return _Answers(np.array(actions), states)

    def _with_noise_in_view(self, own: dict[str, Array]) -> dict[str, Array]:
        is_in_transit = not own["action_mask"][1:].any()  # It may read that from its own cell.
        return own if is_in_transit else own | {"view": self._random.choice(_SHADES, own["view"].shape)}

    def _disguised(self, track: str, keeps_masks: bool) -> list[list[Rows]]:
        """Return, for each group, the episode in which only what that group may use is as it was."""
        names = list(self._real[0])
        episodes: list[list[Rows]] = [[] for _ in names[:_GROUPS]]
        for group, shown in enumerate(episodes):
            for real, decoy in zip(self._real, self._decoy):
                kept = {name: real[name] for name in names[group::_GROUPS]}
                if track == "offline":
                    kept = {name: self._with_noise_in_view(own) for name, own in kept.items()}
                masks = {name: {"action_mask": own["action_mask"]} for name, own in real.items()}
                others = {name: own | masks[name] for name, own in decoy.items()} if keeps_masks else decoy
                shown.append(others | kept)
        return episodes

    def _differ(self, actions: IntArray, groups: list[_Answers]) -> bool:
        changes = [(own.actions != actions) & self._has_a_choice for own in groups]
        count = sum(own[:, group::_GROUPS].sum() for group, own in enumerate(changes))
        return bool(count > _ROUNDING * self._has_a_choice.sum())

    def keeps_to_its_rounds(self, rounds: int) -> bool | None:
        """As `keeps_to`, for the track "messages". In each step, some agents' actions must stay the same."""
        suspects = []
        for _ in range(2 * _GROUPS):
            pairs = zip(self._real, self._decoy)
            shown, chosen = zip(
                *(beyond_reach(self._case.instance, *rows, rounds, self._random) for rows in pairs)
            )
            changes = (self._answers(list(shown), self._seed).actions != self._actions) & self._has_a_choice
            suspects += [(time, shown[time], agent) for time, agent in np.argwhere(changes & chosen).tolist()]
        if not suspects:
            return True
        # With memory, news may travel further in later steps. So all steps before a suspect one stay real.
        generators, real = self._repeated()
        if real is None:
            return None
        for time, shown, agent in sorted(suspects, key=itemgetter(0))[:_SUSPECT_STEPS]:
            found = self._answers([*self._real[:time], shown], self._seed, generators)
            if found.states[time] != real.states[time]:
                return None
            if found.actions[time, agent] != real.actions[time, agent]:
                return False
        return True

    def _repeated(self) -> tuple[Generators, _Answers | None]:
        """Return the method's generators, and its real answers if its draws can be repeated."""
        generators = Generators(self._agent)
        real, again, reseeded = (
            self._answers(self._real, self._seed + shift, generators) for shift in (0, 0, 1)
        )
        draws_unseen = (real.actions != reseeded.actions).any() and len(set(real.states)) == 1
        return generators, None if draws_unseen or (real.actions != again.actions).any() else real

    def keeps_to(self, track: str) -> bool | None:
        """Return whether the method's actions stay the same, or None if its draws could be the cause."""
        seed = self._seed
        groups = [self._answers(one, seed) for one in self._disguised(track, keeps_masks=False)]
        if not self._differ(self._actions, groups):
            return True
        generators, real = self._repeated()
        if real is None:
            return None
        # Agents that share a generator get other numbers if one of them draws more. Mostly its mask decides.
        for keeps_masks in (False, True):
            groups = [self._answers(one, seed, generators) for one in self._disguised(track, keeps_masks)]
            if all(own.states == real.states for own in groups):
                return False if self._differ(real.actions, groups) else None if keeps_masks else True
        return None


def _copied(rows: Rows) -> Rows:
    return {name: {key: array.copy() for key, array in own.items()} for name, own in rows.items()}


def _in_order(actions: Any, rows: Rows) -> list[int]:
    return [int(np.ravel(actions.get(name, WAIT))[0]) for name in rows]


def _found(agent: Any, claimed: str, case: Case) -> str:
    trial = _Trial(agent, case)
    is_talking = claimed == "messages"
    holds = trial.keeps_to_its_rounds(rounds_of(agent) or 1) if is_talking else trial.keeps_to(claimed)
    if holds is not False:
        return claimed if holds else ""
    return "local" if claimed == "offline" and trial.keeps_to("local") is not False else "team"


def found_track(agent: Any, claimed: str, case: Case, is_the_users: bool) -> str:
    """Return the `claimed` track if it holds, a wider one if not, and nothing if that cannot be told.

    If the object `is_the_users`, a copy is tried, so that it goes on as if nothing had happened.
    """
    if isinstance(innermost(agent), PogemaAgent):  # Its views are made from all agents' rows.
        return ""
    with warnings.catch_warnings(), allowing_other_moves():
        warnings.simplefilter("ignore")
        try:
            return _found(copy.deepcopy(agent) if is_the_users else agent, claimed, case)
        except Exception:  # A sound method may well refuse observations that contradict each other.
            return ""
