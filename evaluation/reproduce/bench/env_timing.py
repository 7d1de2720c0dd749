"""Timing loops. This file imports NumPy alone, so that it also runs as a script in POGEMA's own venv."""

import sys
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

STEPS = 256
POGEMA_FORMS = {"pettingzoo": "PettingZoo", "native": None}

Round = Callable[[], float]
"""Plays one round, and returns its agent-steps a second."""


def round_of(
    reset: Callable[[], Any], step: Callable[[Any], Any], actions: Sequence[Any], agents: int
) -> Round:
    """Time one reset and all `actions`."""

    def play() -> float:
        began = time.perf_counter()
        reset()
        for action in actions:
            step(action)
        return agents * len(actions) / (time.perf_counter() - began)

    return play


def _pogema_round(integration: str | None) -> Round:
    from pogema import GridConfig, pogema_v0

    setting = {"size": 32, "density": 0.2, "num_agents": 32, "obs_radius": 5, "max_episode_steps": STEPS}
    env = pogema_v0(
        GridConfig(**setting, seed=0, collision_system="soft", on_target="nothing", integration=integration)
    )
    actions: list[Any] = np.random.default_rng(0).integers(0, 5, (STEPS, 32)).tolist()
    if integration:
        actions = [dict(zip(env.possible_agents, row)) for row in actions]
    return round_of(env.reset, env.step, actions, 32)


if __name__ == "__main__":  # Each line of input names a form, and is answered with the rate of one round.
    rounds = {form: _pogema_round(integration) for form, integration in POGEMA_FORMS.items()}
    for line in sys.stdin:
        print(rounds[line.strip()](), flush=True)
