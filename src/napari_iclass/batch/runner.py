"""Running a batch: skip what is finished, solve the rest, and save each result as it comes."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import closing, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Literal

from napari_iclass.backends.threads import Progress, ignore_progress
from napari_iclass.batch.finding import Finder, Found
from napari_iclass.batch.jobs import Failure, Job, solve
from napari_iclass.batch.naming import folder_names
from napari_iclass.batch.summary import SUMMARY_FILES, Outcome, check_summary, write_summary
from napari_iclass.core.imaging.reweighting import Reweighting, check_display
from napari_iclass.core.settings import Settings
from napari_iclass.errors import IClassError, InputError, ResultExistsError, SaveError, SettingsError
from napari_iclass.io import atomic
from napari_iclass.io.saving.manifest import read_manifest
from napari_iclass.io.saving.rescue import rescuing
from napari_iclass.io.saving.result_folder import ALWAYS_WRITTEN, check_folder, check_writable
from napari_iclass.io.saving.results import Rendering, save_rendering
from napari_iclass.io.series import filenames
from napari_iclass.io.settings_file import RESULT_FILE, SavedSettings
from napari_iclass.io.stack import Source, Stack
from napari_iclass.result import load_result, why_no_film
from napari_iclass.scheduling import Cluster, LostJob, connect, map_jobs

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
    batch = _Batch(stacks, wanted, target, overwrite, film, progress, on_outcome)
    try:
        batch.run(scheduler)
    except _Cancelled as cancelled:
        raise cancelled.args[0] from None
    finally:
        write_summary(target, batch.outcomes)
    return batch.outcomes


class _Cancelled(BaseException):
    """Carries the caller's exception past the handlers that would take it for one stack's failure."""


class _Batch:
    def __init__(
        self,
        stacks: list[Found],
        wanted: SavedSettings,
        folder: Path,
        overwrite: bool,
        film: str | None,
        progress: Progress,
        on_outcome: Callable[[Outcome], object],
    ) -> None:
        names = folder_names([(stack.name, stack.source.paths[0]) for stack in stacks], SUMMARY_FILES)
        self.outcomes = [Outcome(folder / name, s.source) for name, s in zip(names, stacks, strict=True)]
        self._jobs = [Job(stack, wanted) for stack in stacks]
        self._overwrite = [overwrite] * len(stacks)
        self._folder, self._progress, self._on_outcome = folder, progress, on_outcome
        self._film, self._ended = film, 0

    def run(self, scheduler: str | None) -> None:
        waiting = [index for index in range(len(self._jobs)) if self._needs_solving(index)]
        if scheduler is None:
            for index, solved in zip(waiting, map_jobs(self._solve_here, waiting, None), strict=True):
                self._finish(index, solved)
        elif waiting:
            with connect(scheduler, partial(self._report, "On the cluster")) as cluster:
                self._solve_on(cluster, waiting)
        self._report("Finished")

    def _needs_solving(self, index: int) -> bool:
        self._report("Checking earlier results")
        stack, outcome = self._jobs[index].stack, self.outcomes[index]
        if stack.is_aside:
            self._record(index, replace(outcome, message=str(stack.error)))
            return False
        if stack.error:
            self._finish(index, Failure(stack.error))
            return False
        earlier = None
        with suppress(IClassError, OSError):
            atomic.recover(outcome.folder)
            if read_manifest(outcome.folder / RESULT_FILE).fingerprint == self._jobs[index].fingerprint:
                self._overwrite[index] = True  # if files are missing, the same ones are written again
                if all((outcome.folder / name).is_file() for name in ALWAYS_WRITTEN):
                    earlier = load_result(outcome.folder)
        if earlier:
            self._record(index, outcome.with_result("skipped", earlier, *earlier.display()))
            return False
        try:
            check_folder(outcome.folder, overwrite=self._overwrite[index], sources=stack.source.paths)
            return True
        except ResultExistsError:
            failure = Failure(
                f"{outcome.folder} holds a result of other settings or another stack. Replace it with "
                "--overwrite, or choose another folder."
            )
        except IClassError as error:
            failure = Failure.of(error)
        self._finish(index, failure)
        return False

    def _solve_here(self, index: int) -> Rendering | Failure:
        name = self.outcomes[index].folder.name
        return solve(self._jobs[index], lambda stage, done, total: self._report(f"{name}: {stage}"))

    def _solve_on(self, cluster: Cluster, waiting: list[int]) -> None:
        """In rounds, since a stack may have to go again: with its pixels, or alone.

        One stack that kills its worker takes its neighbours along, so each then gets a try on its own.
        """
        with_pixels: set[int] = set()
        suspects: list[int] = []
        while waiting or suspects:
            alone = not waiting or (len(waiting) == 1 and not suspects)
            chosen, waiting, suspects = (waiting, [], suspects) if waiting else (suspects, [], [])
            sent: list[int] = []
            jobs = self._to_send(chosen, with_pixels, sent)
            with closing(cluster.as_finished(solve, jobs, one_at_a_time=alone)) as finished:
                for place, solved in finished:
                    index = sent[place]
                    if isinstance(solved, LostJob) and not alone:
                        suspects.append(index)
                    elif isinstance(solved, Failure) and solved.unopened:
                        with_pixels.add(index)
                        waiting.append(index)
                    else:
                        self._finish(index, Failure(KILLS_WORKERS) if isinstance(solved, LostJob) else solved)

    def _to_send(self, chosen: list[int], with_pixels: set[int], sent: list[int]) -> Iterator[Job]:
        for index in chosen:
            try:
                job = self._jobs[index].with_pixels() if index in with_pixels else self._jobs[index]
            except (IClassError, MemoryError) as error:
                self._finish(index, Failure.of(error))
                continue
            sent.append(index)
            yield job

    def _finish(self, index: int, solved: Rendering | Failure) -> None:
        outcome, fingerprint = self.outcomes[index], self._jobs[index].fingerprint
        if isinstance(solved, Rendering):
            try:
                # A worker may have spelled the paths in another system's way.
                solved = solved._replace(origin=replace(solved.origin, source=outcome.source))
                save = partial(save_rendering, solved, fingerprint=fingerprint)
                with rescuing(save, outcome.folder.name):
                    save(outcome.folder, overwrite=self._overwrite[index])
                outcome = outcome.with_result("done", solved.result, solved.sigma, solved.reweighting)
            except Exception as error:
                solved = Failure.of(error)
        if isinstance(solved, Failure):
            outcome = replace(outcome, status="failed", message=solved.message)
        self._record(index, outcome)
        if outcome.status == "done":
            with suppress(SaveError):  # this one is for a batch that is killed; the last one counts
                write_summary(self._folder, self.outcomes)

    def _record(self, index: int, outcome: Outcome) -> None:
        if self._film and outcome.has_result:
            outcome = self._with_film(outcome)
        self.outcomes[index] = outcome
        self._ended += 1
        self._on_outcome(outcome)

    def _with_film(self, outcome: Outcome) -> Outcome:
        """It is made here from the saved result, since a worker writes nothing."""
        path = outcome.folder / f"film.{self._film}"
        try:
            if outcome.status == "done" or not path.exists():
                load_result(outcome.folder).save_film(
                    path,
                    overwrite=True,
                    progress=lambda stage, *_: self._report(f"{path.parent.name}: {stage}"),
                )
        except Exception as error:
            message = f"The result is saved, but not its film. {Failure.of(error).message}"
            return replace(outcome, status="failed", message=message)
        return outcome

    def _report(self, stage: str) -> None:
        try:
            self._progress(stage, self._ended, len(self._jobs))
        except Exception as error:
            raise _Cancelled(error) from error
