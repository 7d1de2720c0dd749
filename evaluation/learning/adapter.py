"""Any Stable-Baselines3 model as an agent."""

import inspect
import json
import zipfile
from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium import spaces

from evaluation.extras import require
from ndmapf_env import InputError
from ndmapf_env.arrays import Array
from ndmapf_env.model.instance import FilePath
from ndmapf_env.protocol import stacked
from ndmapf_env.sim.observation import KEYS, LEARNER_KEYS


class SB3Agent:
    """Gives `act(obs)` to a model that was trained on any form of the env.

    A model for one agent acts for each agent; one trained on `TeamEnv` acts for all at once. It gets the
    observation keys of its own space, action masks if it takes them, and any recurrent state.
    """

    def __init__(self, model: Any, deterministic: bool = True) -> None:
        self.policy, self.deterministic = getattr(model, "policy", model), deterministic
        self._masked = "action_masks" in inspect.signature(self.policy.predict).parameters
        self.reset()

    @classmethod
    def load(cls, path: FilePath, deterministic: bool = True) -> "SB3Agent":
        """Read an SB3 .zip. That format holds pickles, which can run code: load only files that you trust."""
        require("rl", "Loading a Stable-Baselines3 model")
        from sb3_contrib import QRDQN, MaskablePPO, RecurrentPPO
        from stable_baselines3 import DQN, PPO
        from stable_baselines3.common.save_util import load_from_zip_file

        try:
            with zipfile.ZipFile(path) as archive:
                json.loads(archive.read("data"))["policy_class"]
        except (OSError, KeyError, ValueError, zipfile.BadZipFile) as error:
            raise InputError(f"{path}: this is not a Stable-Baselines3 model ({error}).") from None
        saved: Any = load_from_zip_file(str(path), device="cpu")[0]
        kinds: list[Any] = [MaskablePPO, RecurrentPPO, QRDQN, DQN]
        bases = saved["policy_class"].__mro__
        # PPO loads the policies of A2C and TRPO too.
        kind = next(
            (kind for kind in kinds if kind.policy_aliases[next(iter(kind.policy_aliases))] in bases), PPO
        )
        return cls(kind.load(str(path), device="cpu"), deterministic)

    def reset(self) -> None:
        self._state = None

    def _input(self, seen: dict[str, Array], rows: int) -> Any:
        space = self.policy.observation_space
        if isinstance(space, spaces.Dict):
            return {key: seen[key].reshape(rows, *(space[key].shape or ())) for key in space}
        for keys in (LEARNER_KEYS, KEYS):  # as FlattenObservation lays them out
            flat = np.concatenate([seen[key].reshape(rows, -1) for key in keys], axis=1, dtype=np.float32)
            if flat.shape[1:] == space.shape:
                return flat
        return seen["view"].reshape(rows, *space.shape)

    def act(self, obs: Mapping[str, Mapping[str, Array]]) -> dict[str, int]:
        seen = stacked(obs, KEYS)
        rows = 1 if isinstance(self.policy.action_space, spaces.MultiDiscrete) else len(obs)
        try:
            given = self._input(seen, rows)
        except (KeyError, ValueError):
            raise InputError(
                f"The model expects {self.policy.observation_space}, which these observations do not fit. "
                "Use the view_radius (and for a team, the number of agents) that it was trained with."
            ) from None
        masks = {"action_masks": seen["action_mask"].reshape(rows, -1).astype(bool)} if self._masked else {}
        actions, self._state = self.policy.predict(
            given, self._state, deterministic=self.deterministic, **masks
        )
        return dict(zip(obs, actions.ravel().tolist()))
