"""Checking a whole folder: its jobs first, and then every file that presents them."""

import json
from collections.abc import Iterable, Iterator, Mapping
from importlib.metadata import version
from typing import NamedTuple

from evaluation.outputs import written_checksums
from evaluation.reporting.exports import RECIPE
from evaluation.results import Results
from evaluation.running.cases import Case
from evaluation.running.job import JobKey, Record
from evaluation.scoring.scorecard import Entry, Scorecard
from evaluation.scoring.scoring import scorecard_of
from evaluation.scoring.suites import SUITES, Suite, suite_named
from evaluation.store.folder import EXPORTS, Store
from evaluation.verification.files import is_as_written, table_faults, text_faults
from evaluation.verification.jobs import Findings, case_faults, checked_records
from ndmapf_env import InputError
from ndmapf_env.files.archive import unless_damaged
from ndmapf_env.files.storage import FilePath, read_text

_TEXTS = ("summary.md", "summary.tex", "report.html")
_NEVER_CHECKED = (
    "Which method chose the actions, what it could see (its track), its timings, and a planner's proofs."
)


class Verification(NamedTuple):
    faults: list[str]
    episodes: int  # that were played again
    found: Results | Scorecard | None  # what the folder's jobs give
    unchecked: list[str]  # what had to be taken on trust


def _suite_of(cases: list[Case], part_of: str = "") -> Suite | None:
    tasks = [case.labels["map"] for case in cases]
    for suite in [suite_named(part_of).only(tasks)] if part_of else SUITES.values():
        if tasks == [task.name for task in suite.tasks for _ in range(suite.instances)]:
            return suite.with_collisions(cases[0].options["on_collision"])
    return None


def _suite_faults(suite: Suite, cases: list[Case]) -> Iterator[str]:
    radius = cases[0].options["view_radius"]
    for case, frozen in zip(cases, (own for task in suite.tasks for own in suite.cases(task, radius))):
        if case.instance.fingerprint != frozen.instance.fingerprint:
            yield f"The instance {case.labels['instance']} is not that of {suite.name}."
        elif (case.seeds, case.options) != (frozen.seeds, frozen.options):
            yield f"The episodes or the rules of {case.labels['instance']} are not those of {suite.name}."


def _entry_without_recipe(store: Store) -> Entry:
    """Before version 0.4, a folder did not record how the scored method was described."""
    labels = store.methods
    return Entry(labels[0] if len(labels) == 1 else labels[0].removesuffix(" #1"), len(labels))


class _Presentation:
    """Checks the files that present jobs which have passed their own check."""

    def __init__(
        self, store: Store, cases: list[Case], records: Mapping[JobKey, Record], found: Findings
    ) -> None:
        self._store = store
        self._folder = store.folder
        self._cases = cases
        self._records = records
        self._found = found

    def _results(self) -> Results:
        return Results(self._store.methods, self._cases, self._records, trainings=self._store.trainings)

    def _scorecard(self, suite: Suite | None, entry: Entry) -> Scorecard:
        if suite is None or entry.labels != self._store.methods:
            raise InputError(f"{RECIPE} describes a score of {entry.name}, but the jobs are not of one.")
        if fault := next(_suite_faults(suite, self._cases), None):
            raise InputError(fault)
        return scorecard_of(suite, entry, self._cases, self._records)

    def _check_against_checksums(self, names: Iterable[str], why: str) -> None:
        written = written_checksums(self._folder)
        present = [name for name in names if (self._folder / name).is_file()]
        listed = [name for name in present if name in written]
        changed = [name for name in listed if not is_as_written(self._folder / name, written[name])]
        self._found.faults += [f"{name} has changed since the run wrote it." for name in changed]
        if listed:
            self._found.unchecked.append(f"{', '.join(listed)}: {why}, so only the checksums were compared.")
        if unlisted := [name for name in present if name not in written]:
            self._found.unchecked.append(f"{', '.join(unlisted)}: {why}, and no checksums are stored.")

    def _check_against(self, made: Results | Scorecard) -> None:
        exports = made.exports()
        for name, table in exports.tables.items():
            self._found.faults += table_faults(self._folder / f"{name}.csv", table)
        texts = {**exports.texts, **(exports.drawn() if (self._folder / "report.html").exists() else {})}
        for name in (name for name in _TEXTS if (self._folder / name).exists()):
            self._found.faults += text_faults(self._folder / name, str(texts[name]))
        self._found.unchecked.append("The pictures inside report.html.")

    def _recipe(self) -> tuple[str, Entry | None]:
        """Return the release that wrote the tables, and for a score how its method was described."""
        path = self._folder / RECIPE
        manifest = self._store.manifest
        if path.exists():
            with unless_damaged(path):
                recipe = json.loads(read_text(path))
                score = recipe["score"]
                return recipe["ndmapf"], score and Entry(trainings=len(self._store.methods), **score)
        if manifest.get("has_table_recipe"):
            raise InputError(f"{RECIPE} is missing, so the tables were never written or have been replaced.")
        entry = _entry_without_recipe(self._store) if _suite_of(self._cases) else None
        return manifest["versions"]["ndmapf"], entry

    def check(self) -> Results | Scorecard:
        release, entry = self._recipe()
        made = self._scorecard(_suite_of(self._cases, entry.part_of), entry) if entry else self._results()
        if version("ndmapf") in (release, self._store.manifest["versions"]["ndmapf"]):
            self._check_against(made)
        else:
            self._check_against_checksums(EXPORTS, f"ndmapf {release} made them by its own rules")
        pictures = sorted(path.name for path in self._folder.glob("curves-*"))
        self._check_against_checksums(pictures, "pictures differ between machines")
        return made


def verify(folder: FilePath) -> Verification:
    """Play a run's stored actions again, make its tables again, and compare them with those in `folder`."""
    store = Store.opened(folder)
    found = Findings(unchecked=[_NEVER_CHECKED])
    made = None
    try:
        cases = store.cases()
        found.faults += case_faults(store, cases)
        records = checked_records(store, cases, found)
        if not found.faults:
            made = _Presentation(store, cases, records, found).check()
    except InputError as error:
        found.faults.append(str(error))
    if store.is_first_format:
        found.unchecked.append("Whether the episodes' seeds follow from the run's seed.")
    return Verification(found.faults, found.episodes, made, found.unchecked)
