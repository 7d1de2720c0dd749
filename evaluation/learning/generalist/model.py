"""The generalist's network in Torch, and as a policy of Stable-Baselines3."""

from itertools import pairwise
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from sb3_contrib.common.maskable.policies import MaskableActorCriticPolicy
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor

from ndmapf_env import InputError
from ndmapf_env.arrays import FloatArray
from ndmapf_env.sim.forms import from_flat, holds_bytes
from ndmapf_env.sim.observation import LEARNER_KEYS
from planners.local.egocentric import ACTIONS, NEVER, SIZE, egocentric_features
from planners.local.learned import GENERALIST_INPUT, LearnedPolicy

_WIDTHS = (256, 256, 256, ACTIONS + 1)
_FIRST_OUTPUTS = 0.1  # of their usual size, so that it begins by trying all actions alike


class Network(torch.nn.Sequential):
    """Maps an agent's egocentric features to a logit for each action, followed by the value."""

    def __init__(self, inputs: int) -> None:
        layers = [torch.nn.Linear(*sizes) for sizes in pairwise((inputs, *_WIDTHS))]
        layers[-1].weight.data *= _FIRST_OUTPUTS
        super().__init__(*[part for layer in layers for part in (layer, torch.nn.ReLU(inplace=True))][:-1])

    @property
    def linear(self) -> list[Any]:
        return [layer for layer in self if isinstance(layer, torch.nn.Linear)]

    @torch.no_grad()
    def answers(self, features: FloatArray) -> tuple[FloatArray, FloatArray]:
        outputs = self(torch.from_numpy(features)).numpy()
        return outputs[:, :ACTIONS], outputs[:, ACTIONS]


class _Outputs(BaseFeaturesExtractor):
    """The whole network.

    It takes the env's observations, or egocentric features that are worked out already.
    """

    def __init__(
        self, observation_space: spaces.Space[Any], inputs: int = SIZE, kind: type[Network] = Network
    ) -> None:
        super().__init__(observation_space, ACTIONS + 1)
        is_dict = isinstance(observation_space, spaces.Dict) and set(LEARNER_KEYS) <= set(observation_space)
        self._takes_bytes = holds_bytes(observation_space)
        if not is_dict and not self._takes_bytes and observation_space.shape != (inputs,):
            raise InputError(f'The generalist takes observation="dict" or "bytes", not {observation_space}.')
        self.network = kind(inputs)

    def forward(self, observations: Any) -> torch.Tensor:
        if self._takes_bytes:
            seen = egocentric_features(from_flat(observations.cpu().numpy().astype(np.int8)))
        elif isinstance(observations, dict):
            seen = egocentric_features({key: observations[key].cpu().numpy() for key in LEARNER_KEYS})
        else:
            return self.network(observations)
        device = self.network.linear[0].weight.device
        active, actions, allowed, features = (
            torch.as_tensor(part, device=device)
            for part in (seen.active, seen.actions, seen.allowed, seen.features)
        )
        outputs = self.network(features)
        scores = outputs[:, :ACTIONS].masked_fill(~allowed, -torch.inf).log_softmax(dim=1).clamp(min=NEVER)
        everyone = torch.zeros(seen.agents, ACTIONS + 1, device=device)
        everyone[:, 1:ACTIONS] = NEVER
        everyone[active[:, None], actions] = scores
        everyone[active, ACTIONS] = outputs[:, ACTIONS]
        return everyone


class _Columns(torch.nn.Module):
    def __init__(self, columns: slice) -> None:
        super().__init__()
        self._columns = columns

    def forward(self, outputs: torch.Tensor) -> torch.Tensor:
        return outputs[:, self._columns]


class GeneralistPolicy(MaskableActorCriticPolicy):
    """This Stable-Baselines3 policy has the generalist's network, for you to fine-tune or train anew.

    Use it as `MaskablePPO(GeneralistPolicy, AgentVecEnv(...))`, with the observation form "dict" or "bytes".

    Args:
        *arguments: The spaces and the learning-rate schedule, which Stable-Baselines3 passes.
        shipped: Whether to start from the shipped generalist's weights. Otherwise the weights are random.
        **options: Further options of `MaskableActorCriticPolicy`.
    """

    inputs = SIZE
    input_names: tuple[str, ...] = (
        GENERALIST_INPUT,
    )  # of the networks that it can start from; its own is last
    network_class = Network

    def __init__(self, *arguments: Any, shipped: bool = True, **options: Any) -> None:
        options.update(net_arch=[], features_extractor_class=_Outputs)
        options.update(features_extractor_kwargs={"inputs": self.inputs, "kind": self.network_class})
        super().__init__(*arguments, **options)
        if shipped:
            self.start_from(LearnedPolicy.generalist())

    def _build(self, lr_schedule: Any) -> None:
        self._build_mlp_extractor()
        self.action_net = _Columns(slice(ACTIONS))
        self.value_net = _Columns(slice(ACTIONS, None))  # type: ignore[assignment]
        self.optimizer = self.optimizer_class(self.parameters(), lr=lr_schedule(1), **self.optimizer_kwargs)  # type: ignore[call-arg]

    @property
    def network(self) -> Network:
        """The PyTorch module that holds the generalist's weights."""
        return self.features_extractor.network  # type: ignore[return-value]

    def start_from(self, policy: LearnedPolicy) -> None:
        """Take the weights of a generalist, or of a network like this one. Further inputs begin unused."""
        is_akin = isinstance(policy, LearnedPolicy) and policy.about.get("input") in self.input_names
        if not is_akin or tuple(len(weight) for weight, _ in policy.layers[:4]) != _WIDTHS:
            raise InputError("That policy is not a generalist. `ndmapf train --recipe generalist` makes one.")
        for layer, (weight, bias) in zip(self.network.linear, policy.layers):
            padded = np.pad(weight, ((0, 0), (0, layer.in_features - weight.shape[1])))
            layer.load_state_dict({"weight": torch.tensor(padded), "bias": torch.tensor(bias)})

    def exported(self, about: dict[str, Any] | None = None) -> LearnedPolicy:
        """Return the network as a `LearnedPolicy` with the description `about`.

        It plays with NumPy alone and can be saved. Its weights are rounded to 16 bits.
        """
        layers = [
            (
                layer.weight.numpy(force=True).astype(np.float16),
                layer.bias.numpy(force=True).astype(np.float16),
            )
            for layer in self.network.linear
        ]
        return LearnedPolicy(layers, {**(about or {}), "input": self.input_names[-1]})
