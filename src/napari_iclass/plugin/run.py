"""Work that the user can stop and look back on: a run on a stack, or on a recording that still grows."""

import math
import sys
import threading
from collections import deque
from dataclasses import replace
from functools import partial
from statistics import fmean
from time import monotonic

import numpy as np

from napari_iclass.core.imaging.reweighting import Reweighting
from napari_iclass.core.settings import Settings
from napari_iclass.io.following import Follower
from napari_iclass.live import Live
from napari_iclass.plugin.background import Task
from napari_iclass.plugin.inputs.layer_stack import LayerStack
from napari_iclass.plugin.pictures import IMAGE, PHASE_MASK, Picture, intensity, phase
from napari_iclass.result import Result
from napari_iclass.run import iterate
from napari_iclass.steps import Step

SIDE = 512  # pixels at most, of one byte each
MOST_MOMENTS = 128  # a longer run keeps every second iteration, then every fourth
LONGEST_LAG = 1.8  # seconds behind the solver, so that with its last pause the playing ends within two
Painting = tuple[dict[str, Picture], tuple[float, Reweighting]]  # with the σ and reweighting of its image
TIMED_STEPS = 6


def painting_of(step: Step, sigma: float | None = None, reweighting: Reweighting | None = None) -> Painting:
    preview = step.preview(sigma, reweighting)
    mask = phase(step.phase_mask, step.calibration, preview.image.shape)
    return {IMAGE: intensity(preview.image, step.calibration), PHASE_MASK: mask}, preview[1:]


class Moment:
    """The image and the phase mask of one iteration."""

    def __init__(self, step: Step) -> None:
        made, self.display = painting_of(step)
        self._shape = made[IMAGE].data.shape
        self._stride, self._small = math.ceil(max(self._shape) / SIDE), {}
        for kind, picture in made.items():
            low, high = picture.limits
            shares = np.clip((picture.data[:: self._stride, :: self._stride] - low) / (high - low), 0, 1)
            self._small[kind] = replace(picture, data=np.rint(255 * shares).astype(np.uint8))

    def pictures(self) -> dict[str, Picture]:
        """At their first size."""
        (height, width), made = self._shape, {}
        for kind, small in self._small.items():
            values = np.linspace(*small.limits, 256, dtype=np.float32)[small.data]
            values = values.repeat(self._stride, axis=1).repeat(self._stride, axis=0)
            made[kind] = replace(small, data=values[:height, :width])
        return made


class Replay:
    """The run's thread records, while the GUI thread looks back."""

    def __init__(self) -> None:
        self.moments: dict[int, Moment] = {}
        self._noticed: dict[int, float] = {}  # when the GUI thread first saw each
        self._every = 1

    def record(self, step: Step) -> None:
        if step.unit != "iteration" or (step.iteration - 1) % self._every:
            return
        moments = {**self.moments, step.iteration: Moment(step)}
        if len(moments) > MOST_MOMENTS:
            moments, self._every = dict(list(moments.items())[::2]), 2 * self._every
        self.moments = moments

    def next_to_play(self, after: int, before: int) -> tuple[int, Moment] | None:
        """The first iteration between these two that has not waited too long."""
        now, moments = monotonic(), self.moments
        self._noticed = dict.fromkeys(moments, now) | self._noticed
        fresh = (at for at in moments if after < at < before and now - self._noticed[at] < LONGEST_LAG)
        return next(((at, moments[at]) for at in fresh), None)


class Run:
    """A worker thread calls `advance`. The GUI thread reads the newest `step` whenever it likes."""

    def __init__(self, stack: LayerStack, settings: Settings) -> None:
        self.step: Step | None = None
        self.stopping, self.replay = False, Replay()
        self._lock = threading.Lock()  # a cancelled worker may still be inside its last iteration
        self._seconds: deque[float] = deque(maxlen=TIMED_STEPS)
        self._relay = relay = [Task()]  # the generator must not hold the run, or neither is freed
        frames, origin = stack.frames, stack.traced_origin()
        self._steps = iterate(frames, settings, origin=origin, progress=lambda *at: relay[0].progress(*at))

    @property
    def has_image(self) -> bool:
        return self.step is not None

    @property
    def finished(self) -> bool:
        step = self.step
        return step is not None and (step.converged or step.iteration >= step.limit)

    @property
    def seconds_left(self) -> float | None:
        step, seconds = self.step, self._seconds.copy()
        return step.iterations_left * fmean(seconds) if step and seconds else None

    def advance(self, task: Task) -> Result:
        """Iterate until the end, or until `stopping` is set, and form the result so far."""
        with self._lock:
            self._relay[0] = task
            while not self.finished and not (self.stopping and self.step):
                task.check()
                started, step = monotonic(), next(self._steps)
                self.replay.record(step)
                seconds, is_first = monotonic() - started, self.step is None
                self.step, task.stage = step, None
                if not is_first:  # which includes the loading
                    self._seconds.append(seconds)
            assert self.step is not None
            if self.finished:
                self._steps.close()
            return self.step.result(task.progress)


class Following:
    """Stands in for a `Run`. It has no steps: the GUI thread reads `live.latest`. It cannot be continued."""

    step, finished, replay = None, True, Replay()

    def __init__(self, follower: Follower, settings: Settings) -> None:
        self.follower, self.stopping = follower, False
        self.drawn: np.ndarray | None = None  # the camera's frame that the GUI thread showed last
        # With a range, each result knows which frames it had, however many follow.
        self.live = Live(settings.replace(frame_range=settings.frame_range or (0, sys.maxsize)))

    @property
    def has_image(self) -> bool:
        return self.live.last_result is not None

    def advance(self, task: Task) -> Result:
        """Take frames until `stopping` is set, and form the result of them all."""

        def check(_: float) -> None:
            task.check()
            if self.stopping:
                self.follower.cancel()

        task.interrupt = partial(self.live.close, wait=False)
        with self.live:
            self.live.follow(self.follower, waiting=check)
            return self.live.result()
