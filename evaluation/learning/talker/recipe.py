"""The network of `talker` in Torch, its rollouts and its recipe."""

import numpy as np
import torch

from evaluation.learning.careful.recipe import CarefulPolicy, CarefulRecipe
from evaluation.learning.careful.rollout_env import CarefulRolloutEnv
from evaluation.learning.generalist.model import Network
from ndmapf_env.arrays import Array, BoolArray
from ndmapf_env.files.storage import FilePath
from ndmapf_env.sim.sources import Source
from planners.local.careful.features import SIZE
from planners.local.egocentric import EgocentricFeatures
from planners.local.learned import TALKER, LearnedPolicy
from planners.local.talking import ADDRESSES, SLOTS, WORDS, addressed

DEFAULT_STEPS = 36_000_000


class TalkingNetwork(Network):
    """It takes the rows of whole teams, as `addressed` gives them. At first it ignores all messages."""

    def __init__(self, inputs: int) -> None:
        super().__init__(inputs - ADDRESSES)
        first, second = super().linear[:2]
        self.speaking = torch.nn.Linear(first.out_features, 4 * WORDS)
        self.listening = torch.nn.Linear(SLOTS * 4 * WORDS, second.out_features)
        for weights in self.listening.parameters():
            torch.nn.init.zeros_(weights)

    def forward(self, features: torch.Tensor) -> torch.Tensor:
        first, second, third, last, *_ = self.linear
        frames, rows_away = features[:, -ADDRESSES:].long().split([4, SLOTS], dim=1)
        rows = torch.arange(len(features))[:, None]
        hidden = first(features[:, :-ADDRESSES]).relu()
        said = self.speaking(hidden).view(-1, 4, WORDS)[rows, frames.argsort(dim=1)]
        senders = (rows + rows_away)[..., None] * 4 + frames[:, None]
        heard = said.view(-1, WORDS).index_select(0, senders.ravel()).view(len(rows), SLOTS, 4 * WORDS)
        total = second(hidden) + self.listening((heard * (rows_away != 0)[..., None]).flatten(1))
        return last(third(total.relu()).relu())


class TalkerPolicy(CarefulPolicy):
    inputs = SIZE + ADDRESSES
    input_names = (*CarefulPolicy.input_names, TALKER)
    network_class = TalkingNetwork


class TalkerRolloutEnv(CarefulRolloutEnv):
    mask = "handshake"
    forced_share = 1.0  # An agent without a choice still sends a message.
    keeps_teams_together = True

    def _features(self, obs: dict[str, Array], is_shielded: BoolArray) -> EgocentricFeatures:
        vertices = self._agents["vertex"]
        cells = [self._known[episode].grid.cells[vertices[episode]] for episode in self.live.tolist()]
        return addressed(super()._features(obs, is_shielded), np.concatenate(cells), vertices.shape[1])


class TalkerRecipe(CarefulRecipe):
    name = "talker"
    policy_class = TalkerPolicy
    rollout_env_class = TalkerRolloutEnv
    shielded_shares = (0.0, 0.0)
    learning_rate = 1e-3
    first_entropy = 0.015
    last_entropy = 0.006


def train_talker(
    out: FilePath,
    task: Source | None = None,
    *,
    steps: int = DEFAULT_STEPS,
    seed: int = 0,
    start: LearnedPolicy | None = None,
    threads: int = 1,
    progress: bool = True,
    command: str = "",
) -> LearnedPolicy:
    """Fine-tune `careful` under the handshake, with one round of learned messages.

    This is the recipe `talker`. It takes `out`, `task`, `steps`, `seed`, `threads`, `progress` and `command`
    as `train_careful` does. By default, `start` is the shipped `careful`.
    """
    start = LearnedPolicy.careful() if start is None else start
    return TalkerRecipe(task, steps, seed, start).train(out, threads, progress, command)
