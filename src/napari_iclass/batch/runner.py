"""Running a batch: skip what is finished, solve the rest, and save each result as it comes."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import closing, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Literal

from napari_iclass.backends.threads import Progress, ignore_progress
from napari_iclass.batch.finding import Finder, folder_names
from napari_iclass.batch.jobs import Failure, Job, solve
from napari_iclass.batch.summary import SUMMARY_FILES, Outcome, check_summary, write_summary
from napari_iclass.core.imaging.reweighting import Reweighting, check_display
from napari_iclass.core.settings import Settings
from napari_iclass.errors import IClassError, InputError, ResultExistsError, SaveError, SettingsError
from napari_iclass.io import atomic
from napari_iclass.io.saving.film import remove_films
from napari_iclass.io.saving.manifest import read_manifest
from napari_iclass.io.saving.result_folder import ALWAYS_WRITTEN, check_folder, check_writable, rescuing
from napari_iclass.io.saving.results import Rendering, save_rendering
from napari_iclass.io.series import filenames
from napari_iclass.io.settings_file import RESULT_FILE, SavedSettings
from napari_iclass.io.stack import Source, Stack
from napari_iclass.result import load_result, why_no_film
from napari_iclass.scheduling import Cluster, LostJob, connect

KILLS_WORKERS = "The workers died each time they ran this stack. Check their logs, or set memory_limit."


def run_batch(
    sources: Iterable[Source | Stack] | str | os.PathLike[str] | Stack,
    folder: str | os.PathLike[str],
    settings: Settings | None = None,
    *,
    sigma: float | None = None,
    reweighting: Reweighting | None = None,
    select: Mapping[str, int] | None = None,
    frame_axis: str | None = None,
    variable: str | None = None,
    overwrite: bool = False,
    film: Literal["tif", "zarr"] | None = None,
    scheduler: str | None = None,
    progress: Progress = ignore_progress,
    on_outcome: Callable[[Outcome], object] = lambda outcome: None,
) -> list[Outcome]:
    """Reconstruct every stack in `sources` into a folder of its own under `folder`, with a `summary.csv`.

    A stack that fails gives a failed `Outcome`, not an exception. `scheduler` is a Dask cluster's address.
    `progress(stage, stacks done, stacks)` is called often, from any thread; raising from it cancels the
    batch, whose finished results and summary stay. `on_outcome` hears of each stack as it ends.
    `film` adds film.tif or film.zarr to each folder, and to those of an earlier batch that lack it.
    """
    check_display(sigma, reweighting)
    if film and (reason := why_no_film(settings or Settings())):
        raise SettingsError(reason)
    target = filenames.absolute(folder)
    check_writable(target)
    check_summary(target)
    listed = [sources] if isinstance(sources, str | os.PathLike | Stack) else list(sources)
    stacks = Finder(select or {}, frame_axis, variable).find(listed, target, progress)
    if all(stack.is_aside for stack in stacks):
        reason = stacks[0].error if stacks else "List the files or folders to reconstruct."
        raise InputError(f"No stack was given. {reason}")
    wanted = SavedSettings(settings or Settings(), sigma and float(sigma), reweighting)
    names = folder_names([(stack.name, stack.source.paths[0]) for stack in stacks], SUMMARY_FILES)
    entries = [
        _Entry(Job(stack, wanted), Outcome(target / name, stack.source), overwrite)
        for name, stack in zip(names, stacks, strict=True)
    ]
    batch = _Batch(entries, target, film, progress, on_outcome)
    try:
        batch.run(scheduler)
    except _Cancelled as cancelled:
        raise cancelled.args[0] from None
    finally:
        batch.summarise()
    return [entry.outcome for entry in entries]


class _Cancelled(BaseException):
    """Carries the caller's exception past the handlers that would take it for one stack's failure."""


@dataclass
class _Entry:
    job: Job
    outcome: Outcome
    overwrite: bool
    is_repeat: bool = False  # the folder holds a part of the very same result
    needs_pixels: bool = False  # a worker could not open its files


@dataclass
class _Batch:
    entries: list[_Entry]
    folder: Path
    film: str | None
    progress: Progress
    on_outcome: Callable[[Outcome], object]
    ended: int = 0

    def run(self, scheduler: str | None) -> None:
        waiting = [entry for entry in self.entries if self._needs_solving(entry)]
        if scheduler is None:
            for entry in waiting:
                self._finish(entry, solve(entry.job, self._progress_of(entry.outcome)))
        elif waiting:
            with connect(scheduler, partial(self._report, "On the cluster")) as cluster:
                self._solve_on(cluster, waiting)
        self._report("Finished")

    def summarise(self) -> None:
        write_summary(self.folder, [entry.outcome for entry in self.entries])

    def _needs_solving(self, entry: _Entry) -> bool:
        self._report("Checking earlier results")
        if outcome := _settled(entry):
            self._record(entry, outcome)
        return outcome is None

    def _solve_on(self, cluster: Cluster, waiting: list[_Entry]) -> None:
        """In rounds, since a stack may have to go again: with its pixels, or alone.

        One stack that kills its worker takes its neighbours along, so each then gets a try on its own.
        """
        suspects: list[_Entry] = []
        while waiting or suspects:
            alone = not waiting or (len(waiting) == 1 and not suspects)
            chosen, waiting, suspects = (waiting, [], suspects) if waiting else (suspects, [], [])
            sent: list[_Entry] = []
            with closing(cluster.as_finished(solve, self._jobs(chosen, sent), one_at_a_time=alone)) as ended:
                for place, solved in ended:
                    entry = sent[place]
                    if isinstance(solved, LostJob) and not alone:
                        suspects.append(entry)
                    elif isinstance(solved, Failure) and solved.unopened:
                        entry.needs_pixels = True
                        waiting.append(entry)
                    else:
                        self._finish(entry, Failure(KILLS_WORKERS) if isinstance(solved, LostJob) else solved)

    def _jobs(self, chosen: list[_Entry], sent: list[_Entry]) -> Iterator[Job]:
        for entry in chosen:
            try:
                job = entry.job.with_pixels() if entry.needs_pixels else entry.job
            except (IClassError, MemoryError) as error:
                self._finish(entry, Failure.of(error))
                continue
            sent.append(entry)
            yield job

    def _finish(self, entry: _Entry, solved: Rendering | Failure) -> None:
        outcome = entry.outcome
        outcome = outcome.failed(solved.message) if isinstance(solved, Failure) else _saved(entry, solved)
        self._record(entry, outcome)
        if outcome.status == "done":
            with suppress(SaveError):  # this one is for a batch that is killed; the last one counts
                self.summarise()

    def _record(self, entry: _Entry, outcome: Outcome) -> None:
        entry.outcome = self._with_film(outcome) if self.film and outcome.has_result else outcome
        self.ended += 1
        self.on_outcome(entry.outcome)

    def _with_film(self, outcome: Outcome) -> Outcome:
        """It is made here from the saved result, since a worker writes nothing."""
        path = outcome.folder / f"film.{self.film}"
        try:
            if outcome.status == "done" or not path.exists():
                load_result(path.parent).save_film(path, overwrite=True, progress=self._progress_of(outcome))
        except Exception as error:
            return outcome.failed(f"The result is saved, but not its film. {Failure.of(error).message}")
        return outcome

    def _progress_of(self, outcome: Outcome) -> Progress:
        return lambda stage, done, total: self._report(f"{outcome.folder.name}: {stage}")

    def _report(self, stage: str) -> None:
        try:
            self.progress(stage, self.ended, len(self.entries))
        except Exception as error:
            raise _Cancelled(error) from error


def _settled(entry: _Entry) -> Outcome | None:
    """That of a stack which is not to be solved."""
    stack, outcome, folder = entry.job.stack, entry.outcome, entry.outcome.folder
    if stack.error:
        return replace(outcome, status="not run" if stack.is_aside else "failed", message=stack.error)
    with suppress(IClassError, OSError):
        atomic.recover(folder)
        if read_manifest(folder / RESULT_FILE).fingerprint == entry.job.fingerprint:
            entry.overwrite = entry.is_repeat = True  # if files are missing, the same ones are written again
            if all((folder / name).is_file() for name in ALWAYS_WRITTEN):
                earlier = load_result(folder)
                return outcome.with_result("skipped", earlier, *earlier.display())
    try:
        check_folder(folder, overwrite=entry.overwrite, sources=stack.source.paths)
    except ResultExistsError:
        remedy = "Replace it with --overwrite, or choose another folder."
        return outcome.failed(f"{folder} holds a result of other settings or another stack. {remedy}")
    except IClassError as error:
        return outcome.failed(str(error))
    return None


def _saved(entry: _Entry, solved: Rendering) -> Outcome:
    outcome = entry.outcome
    try:
        # A worker may have spelled the paths in another system's way.
        solved = solved._replace(origin=replace(solved.origin, source=outcome.source))
        save = partial(save_rendering, solved, fingerprint=entry.job.fingerprint)
        with rescuing(save, outcome.folder.name):
            if not entry.is_repeat:  # first, so that not even a kill leaves an earlier film beside it
                remove_films(outcome.folder, outcome.source.paths)
            save(outcome.folder, overwrite=entry.overwrite)
        return outcome.with_result("done", solved.result, solved.sigma, solved.reweighting)
    except Exception as error:
        return outcome.failed(Failure.of(error).message)
