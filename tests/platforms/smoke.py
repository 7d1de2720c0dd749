"""Print digests of some episodes and plans. They must be the same on every platform."""

import hashlib

import numpy as np

from ndmapf_env import Delay, InstanceSampler, Pause, WrongTurn, parallel_env
from ndmapf_env.generators import random_map
from planners import DeltaPolicyCBS, LaCAM, PolicyLNS

CASES = {
    "delays": (Delay(0.2), DeltaPolicyCBS(iterations=5)),
    "pauses": (Pause(0.2), PolicyLNS(risk=0.01, iterations=0)),
    "turns": (WrongTurn(0.05), LaCAM(iterations=5)),
}


def digest(dynamics, planner):
    env = parallel_env(InstanceSampler(random_map(8, 8, 0.1), 4, dynamics), max_cycles=60)
    obs, _ = env.reset(seed=0)
    solution = planner.plan(env.instance)
    seen = hashlib.sha256(f"{getattr(solution, 'expected_cost', 0):.8g}".encode())
    while env.agents:
        obs, rewards, *_ = env.step(planner.act(obs))
        for array in (*(own[key] for own in obs.values() for key in sorted(own)), list(rewards.values())):
            seen.update(np.asarray(array, "<f8").tobytes())
    return seen.hexdigest()[:16]


if __name__ == "__main__":
    for name, case in CASES.items():
        print(name, digest(*case))
