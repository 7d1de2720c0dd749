"""Any Stable-Baselines3 model as an agent."""

import hashlib
import inspect
import pickle
from pathlib import Path
from typing import Any

import numpy as np
from gymnasium import spaces

from ndmapf_env import InputError
from ndmapf_env.arrays import FloatArray, IntArray
from ndmapf_env.checks import InputTypeError, check_bool, check_int
from ndmapf_env.files.storage import FilePath
from ndmapf_env.sim.forms import each_array
from ndmapf_env.sim.observation import KEYS
from ndmapf_env.sim.right_of_way import mask_of
from planners.local.base import LocalPolicy, Preprocessor, Seen
from planners.local.function import preferring
from planners.local.sb3_files import load_model, load_statistics
from planners.local.sb3_inputs import ADVICE, History, Stack, from_options, has_our_bounds, saw_other_values
from planners.local.sb3_spaces import check_fit, ignores_headings, in_space, without_headings
from planners.local.sb3_wrappers import from_env

_MOST_FRAMES = 1024
_CERTAIN = 1e3


def _is_stock(method: Any) -> bool:
    return getattr(method, "__module__", "").split(".")[0] in ("stable_baselines3", "sb3_contrib")


def as_policy(policy: Any, demand: str) -> Any:
    """Return an object with `act(obs)`. If it cannot be one, the error begins with the `demand`."""
    if not hasattr(policy, "act") and hasattr(policy, "predict"):
        return SB3Agent(policy)
    if isinstance(policy, type) or not callable(getattr(policy, "act", None)):
        raise InputTypeError(f"{demand} an object with act(obs) or an SB3 model, not {policy!r}.")
    return policy


class SB3Agent(LocalPolicy):
    """This wrapper gives `act(obs)` to a Stable-Baselines3 model that was trained on any form of the env.

    A model for one agent acts for each agent, and a model from `TeamEnv` acts for all at once. It gets the
    observations in its own space, action masks if it takes them, and any recurrent state.

    Args:
        model: The model. A VecNormalize and a VecFrameStack around its env are applied to the observations.
            Another wrapper is refused. A model that was trained under right of way gets that mask.
        deterministic: Whether to take the most likely action. Otherwise it samples.
        normalize: The VecNormalize, or its file, for a model that was loaded without its env. With False the
            model gets the env's own observations, and no wrapper is looked for.
        frames: The size of the frame stack, for a model that was loaded without its env.
        trust: Whether a file that names other classes than the usual ones may be loaded, and so run code.

    Raises:
        InputError: If the model's actions are not discrete, or it was trained on transformed observations.
            `act` raises it if the spaces differ from the env's in shape or order.
    """

    keys = KEYS

    def __init__(
        self,
        model: Any,
        deterministic: bool = True,
        *,
        normalize: Any = None,
        frames: int = 1,
        trust: bool = False,
    ) -> None:
        self.policy = getattr(model, "policy", model)
        if not isinstance(self.policy.action_space, spaces.Discrete | spaces.MultiDiscrete):
            raise InputError(f"The model's actions must be discrete, not {self.policy.action_space}.")
        self.deterministic = check_bool(deterministic, "deterministic")
        if hasattr(model, "fingerprint"):
            self.fingerprint = model.fingerprint
        if normalize is True:
            raise InputError("normalize takes the VecNormalize, or the file that its save() wrote.")
        if normalize and not hasattr(normalize, "normalize_obs"):
            normalize = load_statistics(normalize, check_bool(trust, "trust"))
        env = getattr(model, "env", None)
        frames = check_int(frames, "frames", 1, _MOST_FRAMES)
        read = from_env(env) if hasattr(env, "num_envs") and normalize is not False else None
        if read is not None and normalize is None and frames == 1:
            self.training = read
        else:
            self.training = from_options(self.policy.observation_space, normalize, frames)
        if normalize is None:
            self._look_for_transformed_observations(model)
        is_in_bytes = getattr(self.training.space, "dtype", None) == np.int8
        if is_in_bytes and any(getattr(step, "moments", None) for step in self.training.steps):
            raise InputError(
                'Under VecNormalize, SB3 has stored observation="bytes" as whole numbers, which '
                'cuts most values to 0. Train the model with observation="flat", or with norm_obs=False.'
            )
        self._is_team = isinstance(self.policy.action_space, spaces.MultiDiscrete)
        self.track = "team" if self._is_team else "local"
        self._was_trained_with(mask_of(self.policy.action_space))
        self.masks_actions = "action_masks" in inspect.signature(self.policy.predict).parameters
        is_stock = _is_stock(self.policy.predict) and _is_stock(getattr(self.policy, "_predict", None))
        has_logits = hasattr(self.policy, "get_distribution") and not hasattr(self.policy, "lstm_actor")
        has_values = self.deterministic and any(
            hasattr(self.policy, net) for net in ("q_net", "quantile_net")
        )
        self.takes_batches = is_stock and (has_logits or has_values)
        self.reset(0)

    def _look_for_transformed_observations(self, model: Any) -> None:
        has_statistics = any(not isinstance(step, Stack) for step in self.training.steps)
        if not has_statistics and saw_other_values(model, self.policy.observation_space):
            raise InputError(
                "The model's observations were transformed in training, so it would play badly on the env's "
                "own. If that was by VecNormalize, give normalize=FILE, from its save(). Otherwise: "
                f"{ADVICE} To play it on the env's own all the same, give normalize=false."
            )
        if not has_our_bounds(self.training.space):
            raise InputError(
                "The model's observation space has other bounds than the env's. If a wrapper rescaled the "
                f"observations in training: {ADVICE} If not, give normalize=false."
            )

    @classmethod
    def load(
        cls,
        path: FilePath,
        deterministic: bool = True,
        normalize: Any = None,
        frames: int = 1,
        trust: bool = False,
    ) -> "SB3Agent":
        """Read an SB3 .zip. Unless `trust` is given, no code from it or from its folder runs.

        The arguments are as for the class.
        """
        model = load_model(path, check_bool(trust, "trust"))
        agent = cls(model, deterministic, normalize=normalize, frames=frames, trust=trust)
        content = Path(path).read_bytes() + pickle.dumps(agent.training.steps)
        agent.fingerprint = hashlib.sha256(content).hexdigest()
        return agent

    def preprocessor(self) -> Preprocessor:
        self._state = None
        steps = [
            History(step, self.training.space) if isinstance(step, Stack) else step
            for step in self.training.steps
        ]

        checked_shape = None

        def prepare(seen: Seen, live: IntArray) -> dict[str, Any]:
            nonlocal checked_shape
            rows = 1 if self._is_team else seen["view"].shape[1]
            self.needs_steering = ignores_headings(self.training.space, seen, rows)
            seen = without_headings(seen) if self.needs_steering else seen
            if seen["view"].shape[1:] != checked_shape:
                check_fit(self.training.space, self.policy.action_space, seen)
                checked_shape = seen["view"].shape[1:]
            given = in_space(self.training.space, seen, rows)
            for step in steps:
                given = step(given, live)
            arrays = given if isinstance(given, dict) else {"": given}
            return {**arrays, "mask": seen["action_mask"]}

        return prepare

    def scores(self, given: dict[str, Any]) -> FloatArray:
        masks = given["mask"]
        rows = each_array(lambda array: array.reshape(-1, *array.shape[2:]), given)
        observations = rows.get("", {key: array for key, array in rows.items() if key != "mask"})
        if self.takes_batches:
            return self._network_scores(observations).reshape(masks.shape)
        allowed = masks.reshape(1 if self._is_team else masks.shape[1], -1).astype(bool)
        options = {"action_masks": allowed} if self.masks_actions else {}
        actions, self._state = self.policy.predict(
            observations, self._state, deterministic=self.deterministic, **options
        )
        # It has sampled already, and no noise may outweigh its choice.
        return np.where(preferring(actions.reshape(masks.shape[:2]), masks.shape[2]), _CERTAIN, 0.0)

    def _network_scores(self, observations: Any) -> FloatArray:
        import torch

        policy = self.policy
        policy.set_training_mode(False)
        with torch.no_grad():
            tensors = policy.obs_to_tensor(observations)[0]
            if hasattr(policy, "q_net"):
                return policy.q_net(tensors).cpu().numpy()
            if hasattr(policy, "quantile_net"):
                return policy.quantile_net(tensors).mean(dim=1).cpu().numpy()
            found = policy.get_distribution(tensors)
            parts = getattr(found, "distributions", None) or found.distribution
            return (
                torch.cat([part.logits for part in (parts if self._is_team else [parts])], dim=1)
                .cpu()
                .numpy()
            )
