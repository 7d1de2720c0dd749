"""Any Stable-Baselines3 model as an agent."""

import inspect
import json
import warnings
import zipfile
from typing import Any

import numpy as np
from gymnasium import spaces

from ndmapf_env import InputError
from ndmapf_env.arrays import FloatArray, IntArray
from ndmapf_env.checks import InputTypeError, MissingExtra, check_bool, check_int
from ndmapf_env.files.storage import FilePath
from ndmapf_env.sim.forms import each_array
from ndmapf_env.sim.observation import KEYS
from ndmapf_env.sim.right_of_way import mask_of
from planners.local.base import LocalPolicy, Preprocessor, Seen
from planners.local.function import preferring
from planners.local.sb3_inputs import (
    ADVICE,
    History,
    Stack,
    from_env,
    from_options,
    has_our_bounds,
    in_space,
    saw_other_values,
)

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
        deterministic: Whether to take the most likely action. Otherwise it samples.
        normalize: The VecNormalize, or its file, for a model that was loaded without its env.
        frames: The size of the frame stack, for a model that was loaded without its env.

    Raises:
        InputError: If the model's actions are not discrete, or it was trained on transformed observations.
    """

    keys = KEYS

    def __init__(
        self, model: Any, deterministic: bool = True, *, normalize: Any = None, frames: int = 1
    ) -> None:
        self.policy = getattr(model, "policy", model)
        if not isinstance(self.policy.action_space, spaces.Discrete | spaces.MultiDiscrete):
            raise InputError(f"The model's actions must be discrete, not {self.policy.action_space}.")
        self.deterministic = check_bool(deterministic, "deterministic")
        env = getattr(model, "env", None)
        frames = check_int(frames, "frames", 1, _MOST_FRAMES)
        if env is not None and hasattr(env, "num_envs") and normalize is None and frames == 1:
            self.training = from_env(env)
        else:
            self.training = from_options(self.policy.observation_space, normalize, frames)
        if normalize is None:
            self._look_for_transformed_observations(model)
        self._is_team = isinstance(self.policy.action_space, spaces.MultiDiscrete)
        self.track = "team" if self._is_team else "local"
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
        if not has_statistics and saw_other_values(model):
            raise InputError(
                "The model's observations were transformed in training, so it would play badly on the env's "
                "own. If that was by VecNormalize, give normalize=FILE, from its save(). Otherwise: "
                f"{ADVICE} To play it on the env's own all the same, give normalize=false."
            )
        if not has_our_bounds(self.training.space):
            warnings.warn(
                f"The model's observation space has other bounds than the env's. If a wrapper rescaled the "
                f"observations in training, it will play badly. {ADVICE} If not, give normalize=false.",
                stacklevel=3,
            )

    @property
    def training_mask(self) -> str:
        """The option `mask` of the env that the model was made for."""
        return mask_of(self.policy.action_space)

    @classmethod
    def load(
        cls, path: FilePath, deterministic: bool = True, normalize: Any = None, frames: int = 1
    ) -> "SB3Agent":
        """Read an SB3 .zip. That format holds pickles, which can run code: load only files that you trust."""
        try:
            from sb3_contrib import ARS, QRDQN, MaskablePPO, RecurrentPPO
            from stable_baselines3 import DQN, PPO
            from stable_baselines3.common.save_util import load_from_zip_file
        except ModuleNotFoundError:
            raise MissingExtra.of("rl", "Loading a Stable-Baselines3 model") from None
        try:
            with zipfile.ZipFile(path) as archive:
                json.loads(archive.read("data"))["policy_class"]
            saved: Any = load_from_zip_file(str(path), device="cpu")[0]
            kinds: list[Any] = [MaskablePPO, RecurrentPPO, QRDQN, DQN, ARS]
            bases = saved["policy_class"].__mro__
            # PPO loads the policies of A2C and TRPO too.
            kind = next((kind for kind in kinds if next(iter(kind.policy_aliases.values())) in bases), PPO)
            no_buffer = {"buffer_size": 1}  # A DQN would set gigabytes aside for training on.
            model = kind.load(str(path), device="cpu", force_reset=False, custom_objects=no_buffer)
        except Exception as error:  # Damage surfaces as a dozen kinds of error in zipfile, pickle and Torch.
            raise InputError(
                f"{path}: this is damaged, or not a Stable-Baselines3 model ({error})."
            ) from None
        return cls(model, deterministic, normalize=normalize, frames=frames)

    def preprocessor(self) -> Preprocessor:
        self._state = None
        steps = [
            History(step, self.training.space) if isinstance(step, Stack) else step
            for step in self.training.steps
        ]

        def prepare(seen: Seen, live: IntArray) -> dict[str, Any]:
            try:
                given = in_space(self.training.space, seen, 1 if self._is_team else seen["view"].shape[1])
            except (KeyError, ValueError):
                raise InputError(
                    f"The model expects {self.policy.observation_space}, which the observations do not fit. "
                    "Use the view_radius (and for a team, the number of agents) that it was trained with, "
                    "and give frames=N if it had a frame stack."
                ) from None
            for step in steps:
                given = step(given, live) if isinstance(step, History) else step.normalize_obs(given)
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
