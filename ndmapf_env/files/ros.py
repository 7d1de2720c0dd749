"""The occupancy maps of ROS's map_server and of Nav2: a YAML file, and the picture that it names."""

from pathlib import Path, PureWindowsPath
from typing import Annotated

import numpy as np
from pydantic import ConfigDict, Field

from ndmapf_env.arrays import BoolArray
from ndmapf_env.checks import check_choice
from ndmapf_env.files.pictures import UNMAPPED, as_shown, picture_in
from ndmapf_env.files.schema import Number, Section, Word, parse
from ndmapf_env.files.yaml_files import read_yaml

_Threshold = Annotated[Number, Field(ge=0, le=1)]


class _Description(Section):
    model_config = ConfigDict(extra="allow")  # A pixel is a cell, so resolution and origin play no part.
    image: str
    free_thresh: _Threshold
    occupied_thresh: _Threshold = 1.0
    negate: bool = False
    mode: Word = "trinary"


def _picture_file(description: Path, image: str) -> Path:
    """Find the picture. A file that was copied from a robot often names it by its path there."""
    named = description.parent / image
    return named if named.is_file() else description.parent / PureWindowsPath(image).name


def read_ros_map(path: Path) -> BoolArray:
    """Return the cells that are not known to be free."""
    given = parse(_Description, read_yaml(path), path)
    check_choice(given.mode, f"mode in {path}:", ["trinary", "scale", "raw"])
    with picture_in(_picture_file(path, given.image.strip())) as picture:
        pixels = np.asarray(as_shown(picture))
    grey = pixels[..., :3].mean(axis=2, dtype=np.float32)
    darkness = grey if given.negate else 255 - grey
    occupancy = grey / 100 if given.mode == "raw" else darkness / 255  # Raw values above 100 are unknown.
    is_free = (occupancy < given.free_thresh) & (occupancy <= given.occupied_thresh) & (pixels[..., 3] == 255)
    if given.mode == "trinary" and not given.negate:  # Nav2 saves a threshold by which this grey is free.
        is_free &= grey != UNMAPPED
    return ~is_free
