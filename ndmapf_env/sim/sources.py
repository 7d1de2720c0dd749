"""Where an env gets its instances."""

import os
from collections.abc import Callable

from ndmapf_env.checks import InputTypeError
from ndmapf_env.model.instance import FilePath, Instance
from ndmapf_env.presets import PRESETS, preset

Sampler = Callable[[int], Instance]
Source = Instance | Sampler | FilePath
"""One instance, a function from an episode's seed to its instance, a preset's name, or an instance file."""


def resolved(source: Source) -> Instance | Sampler:
    if isinstance(source, Instance) or callable(source):
        return source
    if not isinstance(source, str | os.PathLike):
        raise InputTypeError(
            f"Give an Instance or its file, a sampler (seed -> Instance) or a preset's name, not {source!r}."
        )
    name = os.fspath(source)
    is_a_file = name not in PRESETS and (name.lower().endswith(".json") or os.path.isfile(name))
    return Instance.load(source) if is_a_file else preset(name)


def draw(source: Instance | Sampler, seed: int) -> Instance:
    instance = source if isinstance(source, Instance) else source(seed)
    if not isinstance(instance, Instance):
        raise InputTypeError(f"The sampler must return an Instance, not {instance!r}.")
    return instance
