"""Loading the .zip file of a Stable-Baselines3 model."""

import json
import sys
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ndmapf_env import InputError
from ndmapf_env.checks import MissingExtra
from ndmapf_env.files.storage import FilePath


def _require_sound(path: FilePath) -> None:
    try:
        with zipfile.ZipFile(path) as archive:
            json.loads(archive.read("data"))["policy_class"]
            archive.getinfo("policy.pth")
            if broken := archive.testzip():
                raise ValueError(f"the checksum of {broken} is wrong")
    except OSError as error:
        raise InputError(f"{path}: {error.strerror or error}.") from None
    except (
        zipfile.BadZipFile,
        zlib.error,
        EOFError,
        LookupError,
        RuntimeError,
        TypeError,
        ValueError,
    ) as error:
        raise InputError(f"{path}: this is damaged, or not a Stable-Baselines3 model ({error}).") from None


@contextmanager
def _importing_from(*folders: Path) -> Iterator[None]:
    """A model names its own classes by module, and the script that saved it could import those beside it."""
    added = [str(folder) for folder in dict.fromkeys(folders) if str(folder) not in sys.path]
    sys.path += added
    try:
        yield
    finally:
        for folder in added:
            sys.path.remove(folder)


def load_model(path: FilePath) -> Any:
    try:
        from sb3_contrib import ARS, QRDQN, MaskablePPO, RecurrentPPO
        from stable_baselines3 import DQN, PPO
        from stable_baselines3.common.save_util import load_from_zip_file
    except ModuleNotFoundError:
        raise MissingExtra.of("rl", "Loading a Stable-Baselines3 model") from None
    _require_sound(path)
    try:
        with _importing_from(Path(path).resolve().parent, Path.cwd()):
            saved: Any = load_from_zip_file(str(path), device="cpu")[0]
            kinds: list[Any] = [MaskablePPO, RecurrentPPO, QRDQN, DQN, ARS]
            bases = saved["policy_class"].__mro__
            # PPO loads the policies of A2C and TRPO too.
            kind = next((kind for kind in kinds if next(iter(kind.policy_aliases.values())) in bases), PPO)
            no_buffer = {"buffer_size": 1}  # A DQN would set gigabytes aside for training on.
            return kind.load(str(path), device="cpu", force_reset=False, custom_objects=no_buffer)
    except ModuleNotFoundError as error:
        raise InputError(
            f"{path}: the model needs the module {error.name}. Put it beside the file, or install it."
        ) from None
    except Exception as error:  # Pickle, Torch and the model's own classes can raise anything.
        raise InputError(
            f"{path}: the file is whole, but its model cannot be built here "
            f"({type(error).__name__}: {error}). Load it yourself, and pass the model or a BatchPolicy."
        ) from None
