"""Copies of the run folders that earlier releases wrote. They are kept without their reports."""

import shutil
import tarfile
from pathlib import Path

HERE = Path(__file__).parent


def released_folder(name, into):
    """Copy or unpack a folder such as "v3/score", and return its path."""
    target = into / Path(name).name
    if (HERE / name).is_dir():
        return shutil.copytree(HERE / name, target)
    with tarfile.open(next(HERE.glob(f"{name}.tar.*"))) as archive:
        archive.extractall(into, filter="data")
    return target
