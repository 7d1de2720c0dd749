"""The versioned ids in Gymnasium's and PettingZoo's registries."""

from typing import Any

import gymnasium
import pettingzoo
from gymnasium.envs.registration import WrapperSpec

from ndmapf_env.checks import check_choice
from ndmapf_env.envs.parallel import aec_env, parallel_env
from ndmapf_env.envs.single import SoloEnv, TeamEnv
from ndmapf_env.presets import PRESETS, SPLITS, preset

_FORMS: dict[str, Any] = {"parallel": parallel_env, "aec": aec_env, "team": TeamEnv, "solo": SoloEnv}
_VERSIONS = {"v0": {}, "v1": {"observation": "flat", "infos": "flat"}}


def make(form: str, task: str, split: str = "train", instance: Any = None, **options: Any) -> Any:
    """Create a registered env. `instance` takes the preset's place: an Instance, its file, or a sampler."""
    check_choice(split, "split", SPLITS)
    if instance is not None and preset(task).on_goal == "next":
        options.setdefault("on_goal", "next")
    return _FORMS[form](preset(task, split) if instance is None else instance, **options)


make.metadata = TeamEnv.metadata  # type: ignore[attr-defined]  # Gymnasium reads the render modes here.


def honour_step_limit(env: gymnasium.Env[Any, Any]) -> gymnasium.Env[Any, Any]:
    """Tell the env Gymnasium's `max_episode_steps`, which Gymnasium only puts in a wrapper."""
    inner: Any = env.unwrapped
    if env.spec is not None and (limit := env.spec.max_episode_steps):
        inner.max_cycles = min(limit, env.spec.kwargs.get("max_cycles") or limit)
        env.spec.kwargs["max_cycles"] = inner.max_cycles  # for an env that is made again from the spec
        inner.spec.kwargs["max_cycles"] = inner.max_cycles
    return env


def register() -> None:
    entry = f"{__name__}:make"
    afterwards = (WrapperSpec("StepLimit", f"{__name__}:honour_step_limit", {}),)
    kinds = ("parallel", "aec") if hasattr(pettingzoo, "register") else ()  # It has had ids since 1.27.
    for task in PRESETS:
        for version, defaults in _VERSIONS.items():
            for form in ("team", "solo"):
                given = {"form": form, "task": task, **defaults}
                gymnasium.register(
                    f"ndmapf/{task}-{form}-{version}", entry, additional_wrappers=afterwards, kwargs=given
                )
            for kind in kinds:
                given = {"form": kind, "task": task, **defaults}
                pettingzoo.register(kind, f"ndmapf/{task}-{version}", entry, kwargs=given)
