"""A run's folder: its manifest, its instances, and one file for each finished job."""

import json
import os
import platform
from collections.abc import Iterable
from contextlib import suppress
from importlib.metadata import version
from itertools import count, product, starmap
from pathlib import Path
from typing import Any

from evaluation.outputs import LEDGER, checksum, holds, set_aside, write_beside, written_checksums
from evaluation.running.cases import Case
from evaluation.running.job import JobKey, Record
from evaluation.running.play import OUTCOME, with_all_columns
from evaluation.running.trainings import Trainings
from evaluation.store import first_format
from ndmapf_env import InputError, Instance
from ndmapf_env.files.archive import read_archive, unless_damaged, write_archive
from ndmapf_env.files.storage import FilePath, read_bytes, read_text, write_atomically

EXPORTS = ("episodes.csv", "jobs.csv", "summary.csv", "summary.md", "summary.tex", "report.html")
_FORMAT = "ndmapf-run"
_VERSION = 4
_PACKAGES = ("ndmapf", "numpy", "numba", "scipy", "pandas", "pettingzoo", "gymnasium")
_MAX_BYTES = 2 << 30


Manifest = dict[str, Any]


class DamagedManifest(InputError):
    pass


def _hash(value: Any) -> str:
    return checksum(json.dumps(value).encode())


def manifest_for(methods: dict[str, str], cases: list[Case], seed: int, trainings: Trainings) -> Manifest:
    """Return the manifest of a run. `methods` has each method's identity."""
    configuration = {
        "methods": list(methods.items()),
        "instances": [{"fingerprint": case.instance.fingerprint, **case.labels} for case in cases],
        "env": [case.options for case in cases],
        "episodes": len(cases[0].seeds),
        "seed": seed,
    }
    return {
        "format": _FORMAT,
        "version": _VERSION,
        "versions": {"python": platform.python_version(), **{name: version(name) for name in _PACKAGES}},
        "configuration": json.loads(json.dumps(configuration)),
        "trainings": dict(trainings),
        "has_table_recipe": True,  # Before version 0.4, a run did not record how its tables were made.
        "seeds": [case.seeds for case in cases],
        "least": [case.least for case in cases],
        "files": [checksum(case.instance.to_json()) for case in cases],
    }


def raise_limit(manifest: Manifest, at: int, limit: int) -> None:
    """Give a case a longer step limit. The manifest keeps the former one, so that the same call resumes."""
    options = manifest["configuration"]["env"][at]
    manifest.setdefault("raised_limits", []).append([at, options["max_cycles"], limit])
    options["max_cycles"] = limit


class Store:
    def __init__(self, folder: FilePath) -> None:
        self.folder = Path(folder)
        self._manifest_file = self.folder / "manifest.json"
        self.manifest: Manifest = {}

    @classmethod
    def opened(cls, folder: FilePath) -> "Store":
        """Open the store of an existing run for reading."""
        store = cls(folder)
        store.manifest = store.read_manifest()
        return store

    @property
    def methods(self) -> list[str]:
        return [label for label, _ in self.manifest["configuration"]["methods"]]

    @property
    def trainings(self) -> Trainings:
        return self.manifest.get("trainings", {})

    @property
    def is_first_format(self) -> bool:
        return self.manifest["version"] == 1

    def _instance_file(self, at: int) -> Path:
        return self.folder / "instances" / f"{at}.json"

    def _job_file(self, key: JobKey) -> Path:
        return self.folder / "jobs" / f"{key.method}-{key.case}.npz"

    def all_jobs(self) -> list[JobKey]:
        return list(starmap(JobKey, product(range(len(self.methods)), range(len(self.manifest["seeds"])))))

    def other_job_files(self) -> list[str]:
        """Return the names of the files that look like jobs, but belong to no job of this run."""
        found = {path.name for path in (self.folder / "jobs").glob("[0-9]*-[0-9]*.npz")}
        return sorted(found - {self._job_file(key).name for key in self.all_jobs()})

    def _token(self, key: JobKey) -> str:
        """Return a hash that ties a job's file to all that its result depends on."""
        method, case = key
        manifest = self.manifest
        given = manifest["configuration"]
        setting = given["instances"][case]["fingerprint"], given["env"][case], manifest["seeds"][case]
        return _hash([manifest["versions"]["ndmapf"], given["methods"][method], *setting])

    def read_manifest(self) -> Manifest:
        path = self._manifest_file
        if not path.is_file():
            raise DamagedManifest(f"{self.folder} is not the folder of a run: it has no manifest.json.")
        try:
            manifest = json.loads(read_text(path, _MAX_BYTES))
            if manifest["format"] != _FORMAT:
                raise ValueError("it is of another format")
            found = manifest["version"]
            is_later = type(found) is int and found > _VERSION
            if found == 1:
                first_format.check_shape(manifest)
            elif not is_later and manifest.pop("checksum") != _hash(manifest):
                raise ValueError("its checksum differs")
        except (ValueError, LookupError, TypeError, RecursionError) as error:
            raise DamagedManifest(f"{path}: the file is damaged or not ours ({error}).") from None
        if is_later:
            raise InputError(
                f"{path}: format version {found} is unknown; this ndmapf reads 1 to {_VERSION}. Upgrade it."
            )
        return manifest

    def cases(self) -> list[Case]:
        manifest = self.manifest
        cases = []
        given = manifest["configuration"]
        for at, described in enumerate(given["instances"]):
            path = self._instance_file(at)
            labels = dict(described)
            instance = Instance.load(path)
            fingerprint = labels.pop("fingerprint")
            is_as_written = (
                "files" in manifest and checksum(read_bytes(path, _MAX_BYTES)) == manifest["files"][at]
            )
            if not is_as_written and instance.fingerprint != fingerprint:
                raise InputError(f"{path} has changed since the run. Running its command again repairs it.")
            cases.append(
                Case(instance, labels, manifest["seeds"][at], given["env"][at], manifest["least"][at])
            )
        return cases

    def read(self, key: JobKey, case: Case) -> Record | None:
        """Return a job's record, or None if the job has not run."""
        path = self._job_file(key)
        if not path.exists():
            return None
        header, arrays = read_archive(path, "job")
        with unless_damaged(path):
            if not self.is_first_format and header.get("token") != self._token(key):
                raise InputError(
                    f"{path} belongs to another run. Running this one's command again repairs it."
                )
            outcomes = with_all_columns(arrays["outcomes"])
            actions = arrays["actions"]
            is_solved = header["status"] == "solved"
            if self.is_first_format and is_solved:
                outcomes = first_format.completed(outcomes, actions, case)
            if is_solved and outcomes.shape != (len(case.seeds), len(OUTCOME)):
                raise ValueError(f"it holds {len(outcomes)} episodes, not {len(case.seeds)}")
            figures = dict(header["figures"])
            return Record(str(header["status"]), str(header["message"]), figures, outcomes, actions)

    def records(self, cases: list[Case]) -> dict[JobKey, Record]:
        return {key: self.read(key, cases[key.case]) or Record("pending") for key in self.all_jobs()}

    def has_its_own_actions(self, key: JobKey) -> bool:
        """Return whether a job's actions are as they were written, as far as its format tells."""
        header, arrays = read_archive(self._job_file(key), "job")
        found = checksum(arrays["actions"].tobytes())
        return header.get("actions_checksum", found) == found

    def stored_manifest(self, wanted: Manifest, cases: list[Case]) -> Manifest | None:
        """Return the folder's manifest; or None if the wanted run can be written there, or repaired."""
        try:
            return self.read_manifest()
        except DamagedManifest:
            self.manifest = wanted
            if self._holds_a_job_of_ours():
                set_aside(self._manifest_file)
                return None
            if self._manifest_file.exists():
                raise
        taken = [*(self.folder / name for name in EXPORTS), *map(self._job_file, self.all_jobs())]
        taken += [
            path
            for at, case in enumerate(cases)
            if not holds(path := self._instance_file(at), case.instance.to_json())
        ]
        if found := next((path for path in taken if os.path.lexists(path)), None):
            raise InputError(
                f"{found} is in the way, and {self.folder} has no manifest.json to show that a run wrote it. "
                "Use another output folder."
            )
        return None

    def _holds_a_job_of_ours(self) -> bool:
        tokens = []
        for key in self.all_jobs():
            with suppress(InputError):
                tokens.append(read_archive(self._job_file(key), "job")[0].get("token") == self._token(key))
        return bool(tokens) and all(tokens)

    def begin(self, manifest: Manifest, cases: list[Case]) -> None:
        """Write the manifest, and each instance that is missing or damaged."""
        self.manifest = manifest
        write_atomically(self._manifest_file, json.dumps({**manifest, "checksum": _hash(manifest)}, indent=1))
        self.keep()
        for at, case in enumerate(cases):
            write_beside(self._instance_file(at), case.instance.to_json())

    def keep(self) -> None:
        """Leave the manifest as it is."""
        self._written = self._stamp()

    def keep_a_copy(self) -> Path:
        """Copy the run to a new folder inside its own, which opens as a run does."""
        names = (self.folder / f"earlier-{number}" for number in count(1))
        target = next(name for name in names if not name.exists())
        tables = [*written_checksums(self.folder), LEDGER]
        paths = [*map(self._job_file, self.all_jobs()), *(self.folder / name for name in tables)]
        paths += [*map(self._instance_file, range(len(self.manifest["seeds"]))), self._manifest_file]
        for path in filter(Path.is_file, paths):
            write_atomically(target / path.relative_to(self.folder), path.read_bytes())
        return target

    def discard(self, keys: Iterable[JobKey]) -> None:
        for key in keys:
            self._job_file(key).unlink(missing_ok=True)

    def _stamp(self) -> tuple[int, int] | None:
        with suppress(OSError):
            status = self._manifest_file.stat()
            return status.st_ino, status.st_mtime_ns
        return None

    def is_still_ours(self) -> bool:
        return self._stamp() == self._written

    def require_still_ours(self) -> None:
        if not self.is_still_ours():
            raise InputError(f"{self.folder} was deleted or taken over while this run was writing to it.")

    def write(self, key: JobKey, record: Record) -> None:
        header: dict[str, Any] = {
            "token": self._token(key),
            "status": record.status,
            "message": record.message,
            "figures": record.figures,
            "actions_checksum": checksum(record.actions.tobytes()),
        }
        write_archive(
            self._job_file(key), "job", header, {"outcomes": record.outcomes, "actions": record.actions}
        )
