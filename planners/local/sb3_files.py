"""Loading the files of Stable-Baselines3 without running code from them.

They hold pickles, which may call anything. So only the entries that playing needs are read, and those may
name nothing but the classes that are allowed here.
"""

import base64
import io
import json
import pickle
import sys
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from ndmapf_env import InputError
from ndmapf_env.checks import MissingExtra
from ndmapf_env.files.storage import FilePath, read_bytes

_DATA = {
    "builtins": {"set", "frozenset", "slice"},
    "collections": {"OrderedDict", "deque"},
    "numpy": {"dtype", "ndarray"},
    "numpy._core.multiarray": {"_reconstruct", "scalar"},
    "numpy._core.numeric": {"_frombuffer"},
    "numpy.random._pickle": {"__generator_ctor", "__bit_generator_ctor"},
    "numpy.random._pcg64": {"PCG64"},
    "numpy.random.bit_generator": {"SeedSequence", "__pyx_unpickle_SeedSequence"},
}
_LIBRARIES = ("gymnasium.spaces.", "stable_baselines3.", "sb3_contrib.", "torch.optim.", "torch.nn.modules.")
_OUR_NETWORKS = ("evaluation.learning.network", "evaluation.learning.generalist.model")
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, LookupError, RuntimeError, TypeError, ValueError)


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        from gymnasium import Space
        from stable_baselines3.common.running_mean_std import RunningMeanStd
        from stable_baselines3.common.vec_env import VecNormalize
        from torch import nn, optim

        if name in _DATA.get(module.replace("numpy.core.", "numpy._core."), ()):
            return super().find_class(module, name)
        if name.isidentifier() and (module.startswith(_LIBRARIES) or module in _OUR_NETWORKS):
            found = super().find_class(module, name)
            kinds = Space, nn.Module, optim.Optimizer, VecNormalize, RunningMeanStd
            if isinstance(found, type) and issubclass(found, kinds) and found.__module__ == module:
                return found
        raise InputError(
            f"it names {module}.{name}, and loading that could run any code. If you trust the file and its "
            "folder, give trust=true, as in model.zip:trust=true or SB3Agent.load(path, trust=True)."
        )


def _unpickled(data: bytes, trust: bool) -> Any:
    return (pickle.Unpickler if trust else _Unpickler)(io.BytesIO(data)).load()


@contextmanager
def _loading(path: FilePath, trust: bool, fault: str) -> Iterator[None]:
    """Name the file in any error. A trusted one may import from beside it, as its training could."""
    try:
        import sb3_contrib  # noqa: F401
    except ModuleNotFoundError:
        raise MissingExtra.of("rl", "Loading a Stable-Baselines3 model") from None
    folders = {str(Path(path).resolve().parent), str(Path.cwd())} - set(sys.path) if trust else set()
    sys.path += sorted(folders)
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except ModuleNotFoundError as error:
        raise InputError(
            f"{path}: the model needs the module {error.name}. Put it beside the file, or install it."
        ) from None
    except Exception as error:  # Pickle, Torch and the model's own classes can raise anything.
        raise InputError(f"{path}: {fault.format(f'{type(error).__name__}: {error}')}") from None
    finally:
        for folder in folders:
            sys.path.remove(folder)


def load_model(path: FilePath, trust: bool) -> Any:
    """Return an object with the model's `policy`, and with the last observations of its training."""
    try:
        with zipfile.ZipFile(path) as archive:
            entries = json.loads(archive.read("data"))
            weights = archive.read("policy.pth")
            entries["policy_class"]
    except OSError as error:
        raise InputError(f"{path}: {error.strerror or error}.") from None
    except _DAMAGE as error:
        raise InputError(f"{path}: this is damaged, or not a Stable-Baselines3 model ({error}).") from None

    def entry(name: str) -> Any:
        found = entries.get(name)
        is_pickled = isinstance(found, dict) and ":serialized:" in found
        return _unpickled(base64.b64decode(found[":serialized:"]), trust) if is_pickled else found

    fault = "its model cannot be built here ({}). Load it yourself, and pass the model or a BatchPolicy."
    with _loading(path, trust, fault):
        import torch
        from sb3_contrib.ars.policies import ARSPolicy

        kind = entry("policy_class")
        rate = [] if issubclass(kind, ARSPolicy) else [lambda _: 0.0]
        policy = kind(entry("observation_space"), entry("action_space"), *rate, **entry("policy_kwargs"))
        policy.load_state_dict(torch.load(io.BytesIO(weights), map_location="cpu", weights_only=True))
        return SimpleNamespace(policy=policy, _last_obs=entry("_last_obs"))


def load_statistics(path: FilePath, trust: bool) -> Any:
    """Return the VecNormalize whose `save` wrote this file."""
    data = read_bytes(path)
    with _loading(path, trust, "this is not a file that VecNormalize.save wrote ({})."):
        statistics = _unpickled(data, trust)
        statistics.normalize_obs  # noqa: B018
        return statistics
