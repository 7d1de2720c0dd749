import errno
import json
import os
import subprocess
import sys
import threading
from pathlib import Path

import pytest

from evaluation import compare, locking
from evaluation.locking import locked
from ndmapf_env import InputError, Instance

LINE = Instance.on_grid(["..."], [(0, 0)], [(0, 2)])


@pytest.fixture(params=[errno.ENOLCK, errno.ENOSYS, 524])
def without_flock(request, monkeypatch):
    def flock(*_):
        raise OSError(request.param, "no locks")

    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", flock)
    monkeypatch.setattr(locking, "_RENEWAL_SECONDS", 0.03)


def test_without_flock_a_run_works_and_keeps_a_second_out(without_flock, tmp_path):
    with locked(tmp_path), pytest.raises(InputError, match="Another run"), locked(tmp_path):
        pass
    with locked(tmp_path):
        assert (tmp_path / ".ndmapf.lease").exists()
    assert not list(tmp_path.iterdir())


def test_the_lease_of_a_dead_process_is_taken_over_on_any_machine(without_flock, tmp_path):
    with locked(tmp_path):
        own = json.loads((tmp_path / ".ndmapf.lease").read_text())
    dead = subprocess.Popen([sys.executable, "-S", "-c", ""])
    dead.wait()
    for left in (json.dumps(own | {"pid": dead.pid}), json.dumps(own | {"host": "elsewhere"}), ""):
        (tmp_path / ".ndmapf.lease").write_text(left)
        with locked(tmp_path):
            assert own["token"] not in (tmp_path / ".ndmapf.lease").read_text()


def test_a_live_run_on_another_machine_keeps_its_folder(without_flock, tmp_path, monkeypatch):
    has_begun, may_end = threading.Event(), threading.Event()

    def run_elsewhere():
        with locked(tmp_path):
            has_begun.set()
            may_end.wait()

    with monkeypatch.context() as patch:
        patch.setattr(locking.socket, "gethostname", lambda: "elsewhere")
        other = threading.Thread(target=run_elsewhere)
        other.start()
        has_begun.wait()
    monkeypatch.setattr(locking, "_SILENT_RENEWALS", 1000)  # so that a busy machine does not look dead
    try:
        with pytest.raises(InputError, match="Another run"), locked(tmp_path):
            pass
    finally:
        may_end.set()
        other.join()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["summary.csv", "report.html"])
def test_a_file_that_is_open_in_a_spreadsheet_leaves_the_folder_as_it_was(name, tmp_path, monkeypatch):
    compare({"old": "independent"}, [LINE], 1).export(tmp_path)
    (tmp_path / "episodes.csv").write_text("my own notes")
    before = {file.name: file.read_bytes() for file in tmp_path.iterdir()}
    replace = os.replace

    def as_on_windows(source, target):
        if Path(target).name == name:
            raise PermissionError(errno.EACCES, "Access is denied")
        replace(source, target)

    if sys.platform != "win32":
        monkeypatch.setattr(os, "replace", as_on_windows)
    with open(tmp_path / name, "rb"), pytest.raises(InputError, match=f"{name}.*close it"):
        compare({"newer": "independent"}, [LINE], 1).export(tmp_path)
    assert {file.name: file.read_bytes() for file in tmp_path.iterdir()} == before
