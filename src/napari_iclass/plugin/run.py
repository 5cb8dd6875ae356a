"""Work that the user can stop: a run on a stack, or on a recording that still grows."""

import sys
import threading
from collections import deque
from functools import partial
from statistics import fmean
from time import monotonic

import numpy as np

from napari_iclass.core.settings import Settings
from napari_iclass.io.following import Follower
from napari_iclass.live import Live
from napari_iclass.plugin.background import Task
from napari_iclass.plugin.inputs.layer_stack import LayerStack
from napari_iclass.plugin.pictures import Picture, intensity
from napari_iclass.plugin.replay import Replay
from napari_iclass.result import Result
from napari_iclass.run import iterate
from napari_iclass.steps import Step

TIMED_STEPS = 6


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
        self._newest: deque[np.ndarray] = deque(maxlen=1)
        # With a range, each result knows which frames it had, however many follow.
        self.live = Live(settings.replace(frame_range=settings.frame_range or (0, sys.maxsize)))

    @property
    def has_image(self) -> bool:
        return self.live.latest is not None and self.live.latest.result is not None

    def take_picture(self) -> Picture | None:
        """The camera's latest frame, unless it was taken before."""
        if not self._newest:
            return None
        return intensity(np.nan_to_num(self._newest.pop().astype(np.float32)), self.live.origin.calibration)

    def advance(self, task: Task) -> Result:
        """Take frames until `stopping` is set, and form the result of them all."""

        def check(*_: object) -> None:
            task.check()
            if self.stopping:
                self.follower.cancel()

        task.interrupt = partial(self.live.close, wait=False)
        with self.live:
            for frame in self.follower.frames(waiting=check):
                self.live.origin = self.follower.origin
                self.live.add(frame)
                self._newest.append(frame)
                check()
            return self.live.result()
