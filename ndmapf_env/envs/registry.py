"""The versioned ids in Gymnasium's and PettingZoo's registries."""

from typing import Any

import gymnasium
import pettingzoo

from ndmapf_env.envs.parallel import aec_env, parallel_env
from ndmapf_env.envs.single import SoloEnv, TeamEnv
from ndmapf_env.presets import PRESETS, preset

_FORMS: dict[str, Any] = {"parallel": parallel_env, "aec": aec_env, "team": TeamEnv, "solo": SoloEnv}


def make(form: str, task: str, split: str = "train", instance: Any = None, **options: Any) -> Any:
    return _FORMS[form](preset(task, split) if instance is None else instance, **options)


make.metadata = TeamEnv.metadata  # type: ignore[attr-defined]  # Gymnasium reads the render modes here.


def register() -> None:
    entry = f"{__name__}:make"
    for task in PRESETS:
        for form in ("team", "solo"):
            gymnasium.register(f"ndmapf/{task}-{form}-v0", entry, kwargs={"form": form, "task": task})
        pettingzoo.register("parallel", f"ndmapf/{task}-v0", entry, kwargs={"form": "parallel", "task": task})
        pettingzoo.register("aec", f"ndmapf/{task}-v0", entry, kwargs={"form": "aec", "task": task})
