import os
from pathlib import Path

import pytest

os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("NDMAPF_CHECK_SIGNATURES", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
if "NDMAPF_DATA" in os.environ:  # Tests change folders.
    os.environ["NDMAPF_DATA"] = str(Path(os.environ["NDMAPF_DATA"]).resolve())


@pytest.fixture(scope="session")
def data():
    folder = Path(os.environ.get("NDMAPF_DATA", "/nonexistent"))
    if not (folder / "empty-8-8.map").exists():
        pytest.skip("NDMAPF_DATA does not hold the MovingAI files")
    return folder


@pytest.fixture(scope="session")
def pogema(data):
    if not (data.parent / "pogema").is_dir():
        pytest.skip("POGEMA's benchmark is not beside the data")
    return data.parent / "pogema"


@pytest.fixture(autouse=True)
def short_leases(monkeypatch):
    monkeypatch.setattr("evaluation.locking._LEASE_SECONDS", 1.0)
