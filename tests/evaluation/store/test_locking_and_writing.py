import errno
import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from evaluation import compare
from evaluation.locking import locked
from ndmapf_env import InputError, Instance

LINE = Instance.on_grid(["..."], [(0, 0)], [(0, 2)])


def test_a_second_run_is_kept_out_also_without_flock(tmp_path, monkeypatch):
    with locked(tmp_path):
        monkeypatch.setattr("fcntl.flock" if os.name == "posix" else "msvcrt.locking", None)
        with pytest.raises(InputError, match="Another run"), locked(tmp_path):
            pass
    with locked(tmp_path):
        assert (tmp_path / ".ndmapf.lease").exists()
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("host", [socket.gethostname(), "elsewhere"])
def test_the_lease_of_a_killed_run_is_taken_over_on_any_machine(host, tmp_path):
    lease = tmp_path / ".ndmapf.lease"
    with locked(tmp_path):
        own = lease.read_text()
    dead = subprocess.Popen([sys.executable, "-S", "-c", ""])
    dead.wait()
    left = own.replace(f"={os.getpid()}\n", f"={dead.pid}\n").replace(socket.gethostname(), host)
    lease.write_text(left)
    with locked(tmp_path):
        assert own != left != lease.read_text()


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
