"""A run's folder: its manifest, its instances, and one file for each finished job."""

import json
import platform
from importlib.metadata import version
from pathlib import Path
from typing import Any

from evaluation.running.job import Case, Record
from ndmapf_env import InputError, Instance
from ndmapf_env.files.archive import VERSION, check_version, read_archive, write_archive
from ndmapf_env.files.storage import read_text, write_atomically
from ndmapf_env.model.instance import FilePath

_PACKAGES = ("ndmapf", "numpy", "numba", "scipy", "pandas", "pettingzoo", "gymnasium")


class Store:
    def __init__(self, folder: FilePath) -> None:
        self.folder = Path(folder)
        self._manifest = self.folder / "manifest.json"

    def manifest(self) -> dict[str, Any]:
        if not self._manifest.is_file():
            raise InputError(f"{self.folder} is not the folder of a run: it has no manifest.json.")
        text = read_text(self._manifest)
        try:
            manifest = json.loads(text)
            ours = manifest["format"] == "ndmapf-run"
        except (json.JSONDecodeError, KeyError, TypeError):
            ours = False
        if not ours:
            raise InputError(f"{self._manifest}: the file is damaged or not ours; it begins {text[:30]!r}.")
        check_version(self._manifest, manifest.get("version"))
        return manifest

    def open(self, methods: dict[str, Any], cases: list[Case], seed: int) -> None:
        """Begin a run, or check that the folder holds the very same one."""
        configuration = {
            "methods": list(methods.items()),
            "instances": [{"fingerprint": case.instance.fingerprint, **case.labels} for case in cases],
            "env": [case.options for case in cases],
            "episodes": len(cases[0].seeds),
            "seed": seed,
        }
        configuration = json.loads(json.dumps(configuration))
        if self._manifest.exists():
            before = self.manifest()["configuration"]
            if changed := [key for key in configuration if before.get(key) != configuration[key]]:
                raise InputError(
                    f"{self.folder} holds a different configuration (changed: {', '.join(changed)}). "
                    "Use another output folder, or delete this one."
                )
            return
        if any((self.folder / name).exists() for name in ("jobs", "jobs.csv", "episodes.csv", "report.html")):
            raise InputError(f"{self.folder} holds results but no manifest.json. Use another output folder.")
        for at, case in enumerate(cases):
            case.instance.save(self._instance_file(at))
        manifest = {
            "format": "ndmapf-run",
            "version": VERSION,
            "versions": {"python": platform.python_version(), **{name: version(name) for name in _PACKAGES}},
            "configuration": configuration,
            "seeds": [case.seeds for case in cases],
            "least": [case.least for case in cases],
        }
        write_atomically(self._manifest, json.dumps(manifest, indent=1))

    def require_same_release(self) -> None:
        """Call before adding jobs: another release's planners may give other results."""
        if (then := self.manifest()["versions"]["ndmapf"]) != version("ndmapf"):
            raise InputError(
                f"{self.folder} was begun with ndmapf {then}. Finish it with that, or use another folder."
            )

    def cases(self) -> list[Case]:
        manifest, cases = self.manifest(), []
        described = manifest["configuration"]
        for at, (labels, *rest) in enumerate(
            zip(described["instances"], manifest["seeds"], described["env"], manifest["least"])
        ):
            instance = Instance.load(self._instance_file(at))
            if instance.fingerprint != labels.pop("fingerprint"):
                raise InputError(f"{self._instance_file(at)} has changed since the run.")
            cases.append(Case(instance, labels, *rest))
        return cases

    def _instance_file(self, at: int) -> Path:
        return self.folder / "instances" / f"{at}.json"

    def _job_file(self, key: tuple[int, int]) -> Path:
        return self.folder / "jobs" / f"{key[0]}-{key[1]}.npz"

    def write(self, key: tuple[int, int], record: Record) -> None:
        header = {"status": record.status, "message": record.message, "figures": record.figures}
        write_archive(
            self._job_file(key), "job", header, {"outcomes": record.outcomes, "actions": record.actions}
        )

    def read(self, key: tuple[int, int]) -> Record | None:
        if not self._job_file(key).exists():
            return None
        header, arrays = read_archive(self._job_file(key), "job")
        return Record(
            header["status"], header["message"], header["figures"], arrays["outcomes"], arrays["actions"]
        )
