"""Timing loops. This file imports NumPy alone, so that it also runs as a script in POGEMA's own venv."""

import json
import time
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

STEPS = 256


def rate(
    reset: Callable[[], Any], step: Callable[[Any], Any], actions: Sequence[Any], agents: int, seconds: float
) -> float:
    """Agent-steps a second over one reset and all `actions`: the median of as many rounds as fit."""
    times, deadline = list[float](), float("inf")
    while len(times) < 4 or time.perf_counter() < deadline:
        began = time.perf_counter()
        reset()
        for action in actions:
            step(action)
        times.append(time.perf_counter() - began)
        deadline = min(deadline, time.perf_counter() + seconds)
    return agents * len(actions) / float(np.median(times[1:]))  # The first round warms up.


def pogema_rates(seconds: float) -> dict[str, float]:
    from pogema import GridConfig, pogema_v0

    rates = {}
    for name, integration in (("pettingzoo", "PettingZoo"), ("native", None)):
        setting = {"size": 32, "density": 0.2, "num_agents": 32, "obs_radius": 5, "max_episode_steps": STEPS}
        env = pogema_v0(
            GridConfig(
                **setting, seed=0, collision_system="soft", on_target="nothing", integration=integration
            )
        )
        actions: list[Any] = np.random.default_rng(0).integers(0, 5, (STEPS, 32)).tolist()
        if integration:
            actions = [dict(zip(env.possible_agents, row)) for row in actions]
        rates[name] = rate(env.reset, env.step, actions, 32, seconds)
    return rates


if __name__ == "__main__":
    print(json.dumps(pogema_rates(3.0)))
