"""A digest of what the registered envs give under fixed actions. It runs on every release."""

import hashlib

import gymnasium
import numpy as np
import pettingzoo

import ndmapf_env  # noqa: F401  # It registers the ids.

TASKS = ("tiny", "grid-mixed", "grid-turns", "random", "rooms", "maze", "warehouse")
# The first release lacks these keys, but for the solo env's `is_success`, which it had about the whole team.
_CHANGED_INFOS = {
    "parallel": ["blocked"],
    "team": ["blocked", "collided", "in_transit"],
    "solo": ["blocked", "is_success"],
}
_RESULT = ("cost", "makespan", "collisions", "success", "finished", "throughput", "is_success")


def plain(value):
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray):
        return str(value.dtype), value.shape, value.tobytes().hex()
    return [plain(item) for item in value] if isinstance(value, tuple) else value


def _with_the_same_meaning(step, form, version, options):
    """Leave out what a later release corrected, so that the rest can still be compared.

    That is the reward of a step in which a collision ends a one-shot episode, and the result that a Gymnasium
    env's flat infos have before the end.
    """
    obs, rewards, terminated, truncated, infos = step
    has_terminated = any(terminated.values()) if form == "parallel" else terminated
    if has_terminated and options["on_collision"] == "terminate":
        rewards = None
    if form != "parallel" and version != "v0" and not (terminated or truncated):
        infos = {key: value for key, value in infos.items() if key not in _RESULT}
    return obs, rewards, terminated, truncated, infos


def _steps(task, form, mode, version, settings):
    rng, options = np.random.default_rng(0), {"on_collision": mode, "max_cycles": 12}
    options |= dict(setting.split("=") for setting in settings)
    if form == "parallel":
        env = pettingzoo.make("parallel", f"ndmapf/{task}-{version}", **options)
    else:
        env = gymnasium.make(f"ndmapf/{task}-{form}-{version}", **options)
    for seed in (3, None):
        yield env.reset(seed=seed)
        over = False
        while not over:
            if form == "parallel":
                step = env.step({name: int(rng.integers(5)) for name in env.agents})
                yield _with_the_same_meaning(step, form, version, options)
                yield env.state()
                over = not env.agents
            else:
                step = env.step(rng.integers(5, size=env.action_space.shape))
                yield _with_the_same_meaning(step, form, version, options)
                over = step[2] or step[3]


def digest(task, form, mode, version="v0", *settings):
    without = _CHANGED_INFOS[form] if version == "v0" else []

    def released(value):
        if isinstance(value, dict):
            return {key: released(item) for key, item in value.items() if key not in without}
        return tuple(map(released, value)) if isinstance(value, tuple) else value

    text = repr([plain(released(step)) for step in _steps(task, form, mode, version, settings)])
    return hashlib.sha256(text.encode()).hexdigest()[:16]
