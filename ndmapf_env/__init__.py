"""Multi-agent path finding under uncertainty: the problem and its simulation."""

from ndmapf_env.checks import InputError
from ndmapf_env.envs import registry as _registry
from ndmapf_env.envs.batched import BatchedEnv
from ndmapf_env.envs.parallel import aec_env, parallel_env
from ndmapf_env.envs.single import SoloEnv, TeamEnv
from ndmapf_env.generators import InstanceSampler
from ndmapf_env.model.dynamics import Delay, Pause, WrongTurn
from ndmapf_env.model.instance import Instance
from ndmapf_env.presets import PRESETS, paper_instances, pogema_instances, preset

__all__ = [
    "PRESETS",
    "BatchedEnv",
    "Delay",
    "InputError",
    "Instance",
    "InstanceSampler",
    "Pause",
    "SoloEnv",
    "TeamEnv",
    "WrongTurn",
    "aec_env",
    "paper_instances",
    "parallel_env",
    "pogema_instances",
    "preset",
]

_registry.register()
