import json

import numpy as np
import pytest
from PIL import Image

from ndmapf_env import InputError, Instance, pogema_instances
from ndmapf_env.files.maps import obstacles_of
from ndmapf_env.files.storage import read_text

WALLS = np.array([[1, 0, 0], [0, 0, 0]], bool)
ROBOT_MAP = np.array([[205, 205, 205, 205], [205, 0, 254, 254], [205, 100, 254, 240]], np.uint8)
ROBOT_FLOOR = ROBOT_MAP > 205


def saved(pixels, path, **options):
    Image.fromarray(pixels).save(path, **options)
    return path


@pytest.mark.parametrize("suffix", [".png", ".pgm", ".tif"])
def test_sixteen_bits_are_scaled(suffix, tmp_path):
    pixels = np.where(WALLS, 20_000, 50_000).astype(np.uint16)
    assert np.array_equal(obstacles_of(saved(pixels, tmp_path / f"a{suffix}")), WALLS)


def test_a_pgm_file_has_its_own_white(tmp_path):
    (tmp_path / "a.pgm").write_text("P2\n3 2\n1000\n300 900 900\n900 900 900\n")
    assert np.array_equal(obstacles_of(tmp_path / "a.pgm"), WALLS)


@pytest.mark.parametrize("kind", [np.float32, np.int32])
def test_a_picture_whose_white_is_unclear_is_refused(kind, tmp_path):
    with pytest.raises(InputError, match=r"a\.tif.*which value is white"):
        obstacles_of(saved((~WALLS).astype(kind), tmp_path / "a.tif"))


@pytest.mark.parametrize("suffix", [".png", ".tif", ".webp"])
@pytest.mark.parametrize(("orientation", "turns"), [(3, 2), (6, 1), (8, -1)])
def test_a_picture_is_turned_upright(orientation, turns, suffix, tmp_path):
    exif = Image.Exif()
    exif[274] = orientation
    pixels = np.rot90(np.where(WALLS, 0, 255).astype(np.uint8), turns)
    path = saved(pixels, tmp_path / f"a{suffix}", exif=exif, lossless=True)
    assert np.array_equal(obstacles_of(path), WALLS)


def ros_map(folder, text, pixels=ROBOT_MAP):
    saved(pixels, folder / "site.pgm")
    (folder / "site.yaml").write_text(f"resolution: 0.05\norigin: [-1, -1, 0]\noccupied_thresh: 0.65\n{text}")
    return folder / "site.yaml"


@pytest.mark.parametrize(
    ("text", "pixels"),
    [
        ("image: site.pgm\nfree_thresh: 0.196\nnegate: 0", ROBOT_MAP),
        ("image: /home/robot/maps/site.pgm\nfree_thresh: 0.25\nmode: trinary", ROBOT_MAP),
        ("image: site.pgm\nfree_thresh: 0.196\nnegate: 1", 255 - ROBOT_MAP),
        ("image: site.pgm\nfree_thresh: 0.196\nmode: raw", np.where(ROBOT_FLOOR, 5, 255).astype(np.uint8)),
    ],
)
def test_a_ros_map_is_free_only_where_it_is_known_to_be(text, pixels, tmp_path):
    assert np.array_equal(obstacles_of(ros_map(tmp_path, text, pixels)), ~ROBOT_FLOOR)


def test_a_ros_map_keeps_to_its_threshold_and_names_its_faults(tmp_path):
    assert np.array_equal(
        obstacles_of(ros_map(tmp_path, "image: site.pgm\nfree_thresh: 0.01")), ROBOT_MAP < 254
    )
    for text, cause in (
        ("image: site.pgm", "free_thresh: this is missing"),
        ("image: other.pgm\nfree_thresh: 0.2", r"other\.pgm: cannot be read"),
        ("image: site.pgm\nfree_thresh: 20", "free_thresh"),
    ):
        with pytest.raises(InputError, match=cause):
            obstacles_of(ros_map(tmp_path, text))


def test_a_bare_picture_with_any_unmapped_grey_is_refused(tmp_path):
    floor = np.full((30, 30), 254, np.uint8)
    floor[3, 3] = 205
    for picture in (saved(ROBOT_MAP, tmp_path / "site.png"), Image.fromarray(floor)):
        with pytest.raises(InputError, match=r"unmapped space.*\.yaml"):
            obstacles_of(picture)
    ramp = np.arange(256, dtype=np.uint8)[None]
    assert np.array_equal(obstacles_of(Image.fromarray(ramp)), ramp < 128)


@pytest.mark.parametrize("negate", [0, 1])
def test_a_bare_picture_is_refused_if_its_ros_description_reads_it_otherwise(negate, tmp_path):
    pixels = np.where(WALLS, 0, 254).astype(np.uint8)
    ros_map(tmp_path, f"image: site.pgm\nfree_thresh: 0.196\nnegate: {negate}", pixels)
    picture = tmp_path / "site.pgm"
    if negate:
        with pytest.raises(InputError, match=r"site\.yaml"):
            obstacles_of(picture)
    else:
        assert np.array_equal(obstacles_of(picture), WALLS)


def test_rows_that_were_not_asked_for_refuse_no_scenario(tmp_path):
    (tmp_path / "a.txt").write_text("..W\n..W\n")
    (tmp_path / "a.scen").write_text("0 0 1 1\n1 0 0 1\n2 0 2 1\n0 a.map 9 9 0 0 1 1 2\ncut of")
    one, two = (Instance.from_movingai(tmp_path / "a.txt", tmp_path / "a.scen", count) for count in (1, 2))
    assert (one.num_agents, two.num_agents) == (1, 2)
    assert one.origin == two.origin
    with pytest.raises(InputError, match=r"line 3.*obstacle"):
        Instance.from_movingai(tmp_path / "a.txt", tmp_path / "a.scen", 3)


def scenario(path):
    path.with_name("a.txt").write_text("..\n..\n")
    return Instance.from_movingai(path.with_name("a.txt"), path)


@pytest.mark.parametrize(
    ("name", "text", "read", "cause"),
    [
        ("a.yaml", "environment: {size: 1100, density: 0, seed: 0}", pogema_instances, "free cells"),
        ("a.csv", "0," * 5000, obstacles_of, "width"),
        ("a.csv", "0\n" * 5000, obstacles_of, "height"),
        ("a.csv", ("." * 1100 + "\n") * 1100, obstacles_of, "free cells"),
        ("a.scen", "0 0 1 1\n" * 10_001, scenario, "10000 agents"),
        ("a.scen", "0 " * 2000, scenario, "characters"),
        ("a.json", json.dumps({"agents": [{"start": 0}] * 10_002}), Instance.load, "agents"),
        ("a.json", json.dumps({"version": 1, "agents": [0] * 10_001}), Instance.load, "length of agents"),
    ],
    ids=range(8),
)
def test_input_past_a_limit_is_refused_by_that_limit(name, text, read, cause, tmp_path):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=f"{cause}.*limit|limit.*{cause}"):
        read(tmp_path / name)


def test_long_runs_of_spaces_and_line_ends_are_read(tmp_path):
    (tmp_path / "a.scen").write_text("0 0" + " " * 1_000_000 + "1 1  # " + "a # " * 100_000 + "1\n")
    assert scenario(tmp_path / "a.scen").goals == [(1, 1)]
    (tmp_path / "b.txt").write_bytes(b"\r" * 1_000_000 + b"a\r\r\nb")
    assert read_text(tmp_path / "b.txt") == "\n" * 1_000_000 + "a\nb"
