"""One reconstruction in the terminal, from the estimate to the saved folder."""

import itertools
import os
import threading
from collections.abc import Collection
from contextlib import closing
from pathlib import Path
from typing import Any

from napari_iclass.commands.support.terminal import ProgressBar, deferred_interrupt, say
from napari_iclass.core.settings import Settings
from napari_iclass.errors import SettingsError
from napari_iclass.io.saving.film import check_film
from napari_iclass.io.saving.result_folder import check_folder, rescuing, result_files
from napari_iclass.io.saving.results import is_result
from napari_iclass.io.settings_file import SavedSettings
from napari_iclass.io.stack import Provenance
from napari_iclass.reference import Comparison
from napari_iclass.result import Result, why_no_film
from napari_iclass.run import iterate, plan_memory
from napari_iclass.steps import Step


def solve_and_save(
    frames: Any,
    origin: Provenance,
    wanted: SavedSettings,
    folder: Path,
    *,
    overwrite: bool,
    corrected_frames: bool = False,
    film: Path | None = None,
    scheduler: str | None = None,
) -> tuple[Result, bool]:
    """The result, and whether Ctrl-C cut it short. It is saved either way."""
    settings, sigma, reweighting = wanted
    if corrected_frames and (reason := settings.model.lacks.get("frames")):
        raise SettingsError(reason)
    check_folder(folder, overwrite=overwrite, corrected_frames=corrected_frames, sources=origin.paths)
    if film:
        if reason := why_no_film(settings):
            raise SettingsError(reason)
        check_film(film, overwrite=overwrite, inputs=origin.paths)
        if film == folder or (film.parent == folder and film.name in result_files()):
            raise SettingsError(f"{film} is a part of the result. Give the film another name.")
    count, height, width = frames.shape
    say(f"{origin.name}: {count} frames of {height}×{width} pixels ({frames.dtype})")
    for note in origin.notes:
        say(f"Note: {note}")
    say(plan_memory(frames, settings).describe())

    with deferred_interrupt() as interrupted, ProgressBar() as bar:
        step = _last_step(frames, origin, settings, scheduler, bar, interrupted)
        stopped = interrupted.is_set() and step.iterations_left > 0
        result = step.result(bar)
        if stopped:
            result.warnings += (f"The run was stopped by hand after {step.unit} {step.iteration}.",)
            folder = _spare(folder) if is_result(folder) else folder
        sigma, reweighting = result.chosen = result.display(sigma, reweighting)
        with rescuing(result.save, folder.name):
            result.save(folder, overwrite=overwrite, corrected_frames=corrected_frames, progress=bar)

    unsettled = "Reached the limit" if result.iterations >= settings.iterations else "Gave up"
    ending = "Stopped" if stopped else "Converged" if result.converged else unsettled
    if result.tiled:
        say(f"Solved {len(result.solutions)} of {len(result.boxes)} tiles from {result.frames_used} frames.")
    else:
        say(f"{ending} after {result.iterations} iterations on {result.frames_used} frames.")
    say_findings(result, already_said=origin.notes)
    say(f"σ = {sigma:g}{' (automatic)' * (wanted.sigma is None)}, {reweighting} reweighting")
    if result.local_psfs:
        say("The PSF varies: local_psfs.tif shows it at {}×{} places.".format(*result.local_psfs.light.shape))
    say(result.verdict.message)
    if remedy := result.verdict.remedy:
        flags = " ".join(f"--{name} {value}" for name, value in remedy.items())
        say(f"To try that, run again with {flags}.")
    say(f"Wrote {folder}: the image is iclass.tif, and overview.png shows before and after.")
    for other in sorted({*folder.glob("film.*")} - {film}):
        say(f"Warning: {other} was there before, and is not of this result.")
    if film and not stopped:
        with ProgressBar() as bar:
            result.save_film(film, overwrite=overwrite, progress=bar)
        say(f"Wrote {film}: {result.frames_used} frames restored. Any that were left out are black.")
    return result, stopped


def say_findings(result: Result, already_said: Collection[str] = ()) -> None:
    if repairs := result.repairs.describe():
        say(f"Repairs: {'; '.join(repairs)}.")
    for warning in result.warnings:
        if warning not in already_said:
            say(f"Warning: {warning}")


def say_comparison(comparison: Comparison, subject: str = "the reference") -> None:
    say(
        f"Peak normalised cross-correlation with {subject}: {comparison.correlation:.3f} "
        f"(uncorrected: {comparison.uncorrected:.3f})"
    )
    say("Shift to align: {:+.2f} pixels in y, {:+.2f} in x".format(*comparison.shift))


def _last_step(
    frames: Any,
    origin: Provenance,
    settings: Settings,
    scheduler: str | None,
    bar: ProgressBar,
    interrupted: threading.Event,
) -> Step:
    step = None

    def loading(stage: str, done: int, total: int) -> None:
        if interrupted.is_set() and step is None:
            raise KeyboardInterrupt  # there is nothing to keep yet
        bar(stage, done, total)

    with closing(iterate(frames, settings, progress=loading, origin=origin, scheduler=scheduler)) as steps:
        for step in steps:
            if step.iteration == 1:
                device = f"Device: {step.device}. {step.device_note}".strip()
                say(f"Cluster: {scheduler}" if scheduler and step.unit == "tile" else device)
            bar("Solving", step.iteration, step.iteration + step.iterations_left, f"change {step.change:.3f}")
            if interrupted.is_set():
                say("Stopping, and saving the result so far. Ctrl-C again abandons it.")
                break
    assert step is not None
    return step


def _spare(folder: Path) -> Path:
    """A run that was cut short must not replace a finished one."""
    names = (f"interrupted-{number}" for number in itertools.count(1))
    return next(folder / name for name in names if not os.path.lexists(folder / name))
