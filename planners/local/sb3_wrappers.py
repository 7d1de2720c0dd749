"""Reading from a Stable-Baselines3 model's env how its observations and actions were wrapped in training."""

import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from gymnasium import ActionWrapper, ObservationWrapper, Wrapper
from gymnasium.wrappers import FlattenObservation, FrameStackObservation

from ndmapf_env import InputError
from planners.local.sb3_inputs import ADVICE, Normalization, Stack, Training

_LIBRARIES = ("gymnasium", "pettingzoo", "stable_baselines3", "sb3_contrib", "supersuit")
# These libraries' wrappers pass observations and actions on as they are, or we do as they do.
_KNOWN = {
    *("Wrapper", "RewardWrapper", "NormalizeReward", "TransformReward", "ClipReward", "ActionMasker"),
    *("TimeLimit", "OrderEnforcing", "PassiveEnvChecker", "Autoreset", "Monitor", "RecordEpisodeStatistics"),
    *("RecordVideo", "RenderCollection", "HumanRendering", "FlattenObservation"),
    *("VecEnvWrapper", "VecMonitor", "VecCheckNan", "VecVideoRecorder", "VecExtractDictObs"),
    *("VecNormalize", "VecFrameStack", "SB3VecEnvWrapper", "BaseParallelWrapper", "black_death_par"),
}
_HOOKS = ("reset", "step", "step_async", "step_wait", "observation", "action", "normalize_obs")


def _is_known(wrapper: Any) -> bool:
    """Return whether all that handles observations and actions in a wrapper's class is from a known one."""
    for kind in type(wrapper).__mro__:
        if kind.__module__.partition(".")[0] in _LIBRARIES:
            return kind.__name__ in _KNOWN
        if any(hook in vars(kind) for hook in _HOOKS):
            return False
    return False


def _refuse(name: str) -> InputError:
    return InputError(f"The model was trained under {name}, which is not applied. {ADVICE}")


def _unknown_inside(env: Any) -> Iterator[str]:
    """Yield the names of the unknown wrappers inside a VecEnv. It raises for one that surely matters."""
    if hasattr(env, "vec_envs") or hasattr(env, "par_env"):  # of SuperSuit
        inner = getattr(getattr(env, "vec_envs", [env])[0], "par_env", None)
        while inner is not None and inner is not inner.unwrapped:
            yield from [] if _is_known(inner) else [f"SuperSuit's {type(inner).__name__}"]
            inner = vars(inner).get("env")
    elif hasattr(env, "envs"):
        inner = env.envs[0]
        while isinstance(inner, Wrapper):
            changes = isinstance(inner, ActionWrapper | ObservationWrapper | FrameStackObservation)
            if changes and not isinstance(inner, FlattenObservation):
                raise _refuse(type(inner).__name__)
            yield from [] if _is_known(inner) else [type(inner).__name__]
            inner = inner.env
    elif hasattr(env, "remotes") and not env.closed:  # The wrappers are in other processes.
        with suppress(OSError, EOFError):
            *names, _ = re.findall(r"<(\w+)", env.env_method("__str__", indices=0)[0].partition(" ")[0])
            yield from (name for name in names if name not in _KNOWN and not name.endswith("Env"))


def _stack_of(env: Any) -> Stack:
    stack = env.stacked_obs
    parts = getattr(stack, "sub_stacked_observations", None)
    first = {key: part.channels_first for key, part in parts.items()} if parts else stack.channels_first
    return Stack(stack.n_stack, first)


def from_env(env: Any) -> Training:
    """Read the preprocessing from the wrappers around a model's VecEnv, and refuse the unknown ones."""
    from stable_baselines3.common.vec_env import VecEnvWrapper, VecFrameStack, VecNormalize

    steps: list[Any] = []
    unknown = []
    reshaping = None  # the outermost other wrapper that changes the space, which may still be one of ours
    while isinstance(env, VecEnvWrapper):
        found: list[Any] = []
        if isinstance(env, VecNormalize):
            found = [Normalization.of(env)] if env.norm_obs else []
        elif isinstance(env, VecFrameStack):
            found = [_stack_of(env)]
        elif reshaping is None and env.observation_space != env.venv.observation_space:
            reshaping = env
        if found and reshaping is not None:
            raise _refuse(f"{type(env).__name__} inside {type(reshaping).__name__}")
        steps += found
        unknown += [] if _is_known(env) else [type(env).__name__]
        env = env.venv
    if unknown := unknown + list(_unknown_inside(env)):
        raise InputError(
            f"The model was trained under {', '.join(unknown)}, which is not applied. If that changed the "
            f"observations or the actions: {ADVICE} If not, give SB3Agent(model, normalize=False), or "
            "SB3Agent(model.policy, normalize=..., frames=...) for a VecNormalize or a VecFrameStack."
        )
    return Training((env if reshaping is None else reshaping).observation_space, steps[::-1])
