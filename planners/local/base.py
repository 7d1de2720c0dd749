"""The base of local policies: it turns action scores into actions, for one episode or a batch."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from operator import itemgetter
from typing import Any, Self

import numpy as np

from ndmapf_env import InputError, Instance
from ndmapf_env.arrays import Array, FloatArray, IntArray
from ndmapf_env.model.graph import WAIT
from ndmapf_env.protocol import noise_seed, plays_as, stacked
from ndmapf_env.sim.episodes import Episodes
from ndmapf_env.sim.forms import each_array, from_flat
from ndmapf_env.sim.handshake import ROUNDS
from ndmapf_env.sim.observation import KEYS, LEARNER_KEYS, has_vanished
from planners.errors import NotPlanned, require_instance
from planners.local.negotiation import Negotiation
from planners.local.rule import RightOfWayRule, breaks_the_rule
from planners.local.steering import Steering, turns_while_waiting
from planners.observations import is_lifelong, keys_in, rounded

Seen = Mapping[str, Array]
"""Observations in the form "dict", with the axes (episode, agent) in front."""

Preprocessor = Callable[[Seen, IntArray], Any]
"""From what the live episodes show to a policy's input, with the same first axis. It may remember."""

_NOISE_STEPS = 16
_LEAST_UNIFORM = 2.0**-53
_ROUNDING = 1e-4  # of the largest score: a matrix product is rounded differently in batches of other sizes


class LocalPolicy(ABC):
    """A policy that scores each agent's actions.

    Unless it is `deterministic`, it samples from the softmax of the scores.
    """

    track = "local"
    rounds = 0
    deterministic: bool
    masks_actions = True
    keys: Sequence[str] = LEARNER_KEYS
    takes_batches = True
    """Whether its scores for an episode depend on nothing but that episode."""
    needs_steering = False
    """Whether it is known to have been trained without headings."""

    _is_shielded = False

    training_mask = ""
    """The option `mask` of the env in which the policy was trained, if it knows."""
    _rule: RightOfWayRule | None = None
    _keeps_its_rule = True
    _rounds_views = False  # Only what `act` is given can be noisy.

    def _was_trained_with(self, mask: str, rounds: int = 0) -> None:
        """Note the env's `mask` in training, and the `rounds` of the policy's own messages."""
        self.training_mask = mask
        if mask != "walls":
            self.keys = KEYS
        if mask == "handshake" and self.track != "team":
            self.track, self.rounds = "messages", rounds + ROUNDS

    def _follows(self, mask: str) -> bool:
        return self._keeps_its_rule and self.training_mask == mask

    def plan(self, instance: Instance) -> None:
        """Give the map to a policy that was trained with a mask, so that it keeps to that in any env."""
        self._rule = None
        if self._follows("right_of_way") or self._follows("handshake"):
            self._rule = RightOfWayRule(require_instance(instance).graph)

    def without_its_rule(self) -> Self:
        """Return the policy for a wrapper that prevents collisions itself. It takes the mask as it comes."""
        if not (self._follows("right_of_way") or self._follows("handshake")):
            return self
        freed = copy.copy(self)
        if self._follows("handshake") and self.track == "messages":
            freed.rounds -= ROUNDS
            freed.track = "messages" if freed.rounds else "local"
        freed._keeps_its_rule = False
        freed._rule = None
        return freed

    def with_its_mask(self, seen: Seen) -> Seen:
        """Return the observations with the mask that the policy was trained with."""
        if self._rule is not None and self._follows("right_of_way"):
            return {**seen, "action_mask": self._rule.masks({**seen, "view": rounded(seen["view"])})}
        if self._follows("right_of_way") and breaks_the_rule(seen):
            raise InputError(
                'This policy was trained with mask="right_of_way", and these observations have another. '
                "Call its plan(instance) first, or give the env that mask."
            )
        return seen

    @abstractmethod
    def scores(self, given: Any) -> FloatArray:
        """Return the scores as (episode, agent, action), from the output of the preprocessor."""

    def preprocessor(self) -> Preprocessor:
        """Return a function that turns a batch's observations into the policy's input."""
        return lambda seen, live: seen

    def reset(self, seed: int | None = None) -> None:
        """Begin an episode."""
        self._preferences = GumbelSampler(self, [seed])
        self._latest: Mapping[str, Any] = {}
        self._forget(seed)

    def _forget(self, seed: int | None) -> None:  # noqa: B027
        """Drop what is kept of the last episode outside the preprocessor."""

    def under_a_shield(self) -> Self:
        """Return the policy to ask for scores if a shield resolves them."""
        told = copy.copy(self.without_its_rule())
        told._is_shielded = True
        return told

    def under_the_handshake(self) -> Self:
        """Return the policy to ask for the moves to announce."""
        return self.without_its_rule()

    def negotiation(self) -> Negotiation | None:
        """Return what plays an episode's handshakes, if the policy was trained with them."""
        if not self._follows("handshake"):
            return None
        if self._rule is None:
            raise NotPlanned(self)
        return Negotiation(self._rule)

    def preferences(self, obs: Mapping[str, Mapping[str, Array]]) -> FloatArray:
        """Return one step's scores with the noise and the mask, as (agent, action)."""
        everyone = self._with_the_vanished(obs)
        found = self._preferences_of(everyone)
        return found if everyone is obs else found[list(map(list(everyone).index, obs))]

    def _with_the_vanished(self, obs: Any) -> Any:
        """Keep the last observation of each agent that has left, so that any memory keeps its rows."""
        if isinstance(obs, Mapping):
            left = [own for name, own in self._latest.items() if name not in obs]
            if left and all(isinstance(own, Mapping) and has_vanished(own) for own in left):
                obs = {**self._latest, **obs}
            self._latest = obs
        return obs

    def _preferences_of(self, obs: Mapping[str, Mapping[str, Array]]) -> FloatArray:
        keys = keys_in(obs, (*self.keys, "goal") if is_lifelong(obs) else self.keys)
        if "heading" in keys and "agent" not in keys:
            keys = (*keys, "agent")
        are_vectors = isinstance(obs, Mapping) and isinstance(next(iter(obs.values()), None), np.ndarray)
        if are_vectors and set(keys) <= set(LEARNER_KEYS):
            arrays = from_flat(np.array(list(obs.values())))
        else:
            arrays = stacked(obs, keys)
        if self._rounds_views:
            arrays["view"] = rounded(arrays["view"])
        seen = {key: rows[None] for key, rows in arrays.items()}
        return self._preferences(seen, np.zeros(1, int))[0]

    def act(self, obs: Mapping[str, Mapping[str, Array]]) -> dict[str, int]:
        """Return an action for each agent in `obs`. Each follows from that agent's own observation."""
        return dict(zip(obs, self.preferences(obs).argmax(axis=-1).tolist()))

    def batched_actor(self, seeds: Sequence[int]) -> Callable[[Episodes], IntArray] | None:
        """Return a function that acts in a batch of episodes, or None if each must be played by `act`."""
        if not self.takes_batches:
            return None
        preferences = GumbelSampler(self, seeds)
        return lambda episodes: preferences(episodes.observations(), episodes.live).argmax(axis=-1)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("_preferences", "_latest")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.reset(0)


def has_scores(policy: Any) -> bool:
    """Return whether `policy` chooses its actions from its `scores`, as a `LocalPolicy` does."""
    return isinstance(policy, LocalPolicy) and plays_as(policy, LocalPolicy)


def samples_in_batches(policy: Any) -> bool:
    return has_scores(policy) and policy.takes_batches


class GumbelSampler:
    """Samples a policy's actions in a batch of episodes, by adding Gumbel noise and the mask to its scores.

    Batching does not change which action is best, and with `whole_order` nor the order of the others.
    """

    def __init__(self, policy: LocalPolicy, seeds: Sequence[int | None], whole_order: bool = False) -> None:
        self._near_ties = _near_ties_anywhere if whole_order else _near_ties_for_best
        self._policy = policy
        self._preprocess = policy.preprocessor()
        self._seeds = [None if seed is None else noise_seed(seed) for seed in seeds]
        self._generators: dict[int, np.random.Generator] = {}
        self._noise = np.zeros((0, 0, 0, 0))
        self._step = 0
        self._steering = Steering(len(seeds))
        self._negotiations: dict[int, Negotiation | None] = {}

    def _gumbel(self, live: IntArray, shape: tuple[int, ...]) -> FloatArray:
        """Return the next noise. Each episode has its own generator, and draws for several steps at once."""
        if self._step % _NOISE_STEPS == 0 or self._noise.shape[2:] != shape:
            self._noise = np.empty((len(self._seeds), _NOISE_STEPS, *shape))
            self._step = 0
            for episode in live.tolist():
                if episode not in self._generators:
                    self._generators[episode] = np.random.default_rng(self._seeds[episode])
                self._generators[episode].random(out=self._noise[episode])
            uniform = self._noise[live].clip(min=_LEAST_UNIFORM)
            self._noise[live] = -np.log(-np.log(1 - uniform))  # as Generator.gumbel does, but all at once
        self._step += 1
        return self._noise[live, self._step - 1]

    def __call__(self, seen: Seen, live: IntArray) -> FloatArray:
        policy = self._policy
        seen = policy.with_its_mask(seen)
        given = self._preprocess(seen, live)
        scores = policy.scores(given)
        offsets = np.zeros(scores.shape) if policy.deterministic else self._gumbel(live, scores.shape[1:])
        if policy.masks_actions:
            offsets[seen["action_mask"] == 0] = -np.inf
        steers = policy.needs_steering and "heading" in seen
        if steers:
            offsets += self._steering.offsets(seen, live)
        found = scores + offsets
        if len(live) > 1:
            largest = np.abs(scores).max(where=np.isfinite(scores), initial=0)
            for at in self._near_ties(found, _ROUNDING * largest):
                alone = each_array(itemgetter(slice(at, at + 1)), given)
                found[at] = policy.scores(alone)[0] + offsets[at]
        if steers:
            self._steering.keep(seen, live, chosen := found.argmax(axis=-1))
            if not policy._is_shielded:  # A shield takes a turn for a move.
                turns = np.where(chosen == WAIT, turns_while_waiting(seen), WAIT)
                found[turns != WAIT, turns[turns != WAIT]] = found.max() + 1
        if not policy.masks_actions and policy.training_mask == "right_of_way":  # Its env made that a wait.
            is_allowed = np.take_along_axis(seen["action_mask"], found.argmax(axis=-1)[..., None], axis=-1)
            found[is_allowed[..., 0] == 0, WAIT] = found.max() + 1
        for slot, episode in enumerate(live.tolist()):
            if episode not in self._negotiations:
                self._negotiations[episode] = policy.negotiation()
            if negotiation := self._negotiations[episode]:
                granted = negotiation.granted(
                    {key: rows[slot] for key, rows in seen.items()}, found[slot].argmax(axis=1)
                )
                found[slot, granted == WAIT, WAIT] = found.max() + 1
        return found


def _near_ties_for_best(scores: FloatArray, tolerance: float) -> list[int]:
    """Return the episodes in which rounding could change some agent's best action."""
    by_action = np.ascontiguousarray(np.moveaxis(scores, -1, 0))  # NumPy is slow along a short last axis.
    contenders = (by_action >= by_action.max(axis=0) - tolerance).sum(axis=0)
    return np.flatnonzero((contenders > 1).any(axis=1)).tolist()


def _near_ties_anywhere(scores: FloatArray, tolerance: float) -> list[int]:
    with np.errstate(invalid="ignore"):  # Between two masked actions there is no gap to speak of.
        gaps = np.diff(np.sort(scores, axis=-1), axis=-1)
    return np.flatnonzero((gaps <= tolerance).any(axis=(1, 2))).tolist()
