"""Networks for Stable-Baselines3, and their weights as arrays."""

import math
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor

from ndmapf_env import InputError
from ndmapf_env.arrays import Array
from ndmapf_env.sim.forms import from_flat, holds_bytes
from ndmapf_env.sim.observation import BYTE_ONE
from ndmapf_env.sim.right_of_way import mask_of
from planners.local.learned import LearnedPolicy
from planners.local.network import features

_WIDTH = 128


class ViewEncoder(BaseFeaturesExtractor):
    """Two layers over the middle of the view, shared by the actor and the critic."""

    def __init__(self, observation_space: spaces.Dict) -> None:
        super().__init__(observation_space, _WIDTH)
        blank = {key: np.zeros((1, *(box.shape or ()))) for key, box in observation_space.items()}
        inputs = features(blank).shape[1]
        self.layers = torch.nn.Sequential(
            torch.nn.Linear(inputs, _WIDTH), torch.nn.ReLU(), torch.nn.Linear(_WIDTH, _WIDTH), torch.nn.ReLU()
        )

    def forward(self, observations: dict[str, torch.Tensor]) -> Any:
        arrays = {key: tensor.numpy(force=True) for key, tensor in observations.items()}
        return self.layers(torch.as_tensor(features(arrays), device=observations["view"].device))


class ViewCNN(BaseFeaturesExtractor):
    """This feature extractor is a small convolutional network for the view on a grid.

    The default CNN of Stable-Baselines3 is made for photos, and does not fit such a small input. Use this one
    as `PPO("CnnPolicy", env, policy_kwargs={"features_extractor_class": ViewCNN})`.

    Args:
        observation_space: The env's observation space, in the form "image", "dict" or "bytes".
        features_dim: The size of the output vector.
        channels: The number of channels of the first convolution. The second has twice as many.
    """

    def __init__(
        self, observation_space: spaces.Space[Any], features_dim: int = _WIDTH, channels: int = 16
    ) -> None:
        super().__init__(observation_space, features_dim)
        view = (
            observation_space.get("view") if isinstance(observation_space, spaces.Dict) else observation_space
        )
        shape: Any = () if view is None else view.shape
        self._takes_bytes = holds_bytes(observation_space)
        if self._takes_bytes:
            shape = from_flat(np.zeros((1, *shape), np.int8))["view"].shape[1:]
        if len(shape) != 3:
            raise InputError(
                f'ViewCNN takes a grid\'s view, as with observation="image", not {observation_space}.'
            )
        self._shape = shape
        self.convolutions = torch.nn.Sequential(
            torch.nn.Conv2d(shape[0], channels, 3, padding=1),
            torch.nn.ReLU(),
            torch.nn.Conv2d(channels, 2 * channels, 3, stride=2, padding=1),
            torch.nn.ReLU(),
            torch.nn.Flatten(),
        )
        inputs = self.convolutions(torch.zeros(1, *shape)).shape[1]
        self.head = torch.nn.Sequential(torch.nn.Linear(inputs, features_dim), torch.nn.ReLU())

    def forward(self, observations: Any) -> Any:
        view = observations["view"] if isinstance(observations, dict) else observations
        if self._takes_bytes:
            view = view[:, : math.prod(self._shape)].reshape(-1, *self._shape) / BYTE_ONE
        return self.head(self.convolutions(view))


POLICY_KWARGS = {
    "features_extractor_class": ViewEncoder,
    "net_arch": {"pi": [64], "vf": [64]},
    "activation_fn": torch.nn.ReLU,
}


def exported(policy: Any, about: dict[str, Any]) -> LearnedPolicy:
    """Return the actor of an SB3 policy that was built with `POLICY_KWARGS`."""
    path = [*policy.features_extractor.layers, *policy.mlp_extractor.policy_net, policy.action_net]
    linear = [layer for layer in path if isinstance(layer, torch.nn.Linear)]
    layers = [(layer.weight.detach().numpy().copy(), layer.bias.detach().numpy().copy()) for layer in linear]
    about = about | {
        "view": list(policy.observation_space["view"].shape),
        "mask": mask_of(policy.action_space),
    }
    return LearnedPolicy(layers, about)


def snapshot(policy: Any) -> dict[str, Array]:
    """Return the weights and the optimiser's state."""
    tensors = {f"weights:{name}": value for name, value in policy.state_dict().items()}
    for at, moments in policy.optimizer.state_dict()["state"].items():
        tensors |= {f"optimiser:{at}:{name}": value for name, value in moments.items()}
    return {name: value.numpy() for name, value in tensors.items()}


def restore(policy: Any, arrays: dict[str, Array]) -> None:
    weights: dict[str, torch.Tensor] = {}
    moments: dict[int, dict[str, torch.Tensor]] = {}
    for key, value in arrays.items():
        part, *names = key.split(":")
        into = weights if part == "weights" else moments.setdefault(int(names[0]), {})
        into[names[-1]] = torch.tensor(value)
    policy.load_state_dict(weights)
    policy.optimizer.load_state_dict({**policy.optimizer.state_dict(), "state": moments})
