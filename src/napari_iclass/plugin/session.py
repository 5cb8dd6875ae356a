"""What the plugin knows about one reconstruction. Its layers carry it, so it outlives the widget."""

import re
import threading
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from napari.layers import Image, Layer

from napari_iclass.core.imaging.reweighting import Reweighting
from napari_iclass.errors import InputError, SaveError
from napari_iclass.io.saving.results import save_picture
from napari_iclass.plugin.inputs.layer_stack import Index, LayerStack
from napari_iclass.plugin.pictures import DEPTH_COLOURS, PLANES, Picture
from napari_iclass.plugin.replay import Replay
from napari_iclass.plugin.run import Following, Run
from napari_iclass.result import Result
from napari_iclass.steps import Step

OUTPUT_KEY = "iclass_output"
TIFF_FILES = (".tif", ".tiff")
# Whoever types an ending like .png, .json or .h5 expects a file, and must not get a folder.
OTHER_FILES = re.compile(r"\.([a-z]{3,4}|h5)")
Display = tuple[float | None, Reweighting | None]  # σ and the reweighting; None is automatic


class Session:
    """A result of one stack, its unfinished run, and the σ and reweighting that the user chose."""

    def __init__(self, name: str, source: Image | None = None) -> None:
        self.stack: LayerStack | None = None
        self.result: Result | None = None
        self.complete = True  # whether the result's run went to its end
        self.run: Run | Following | None = None  # while it can go on
        self.live: Step | None = None  # a step that is newer than the result
        self.sigma: float | None = None  # None is automatic
        self.reweighting: Reweighting | None = None
        self.shown: tuple[float, Reweighting] | None = None  # what the image layer was made with
        self.replay = Replay()  # of the result's run
        self.qualities: dict[int, float] = {}  # of a followed recording, by its number of frames
        self.saves: dict[Display, Path] = {}  # where the result was saved, with which σ and reweighting
        self.device_note = ""
        self.number = 1  # among the results of its stack
        self.kept = False  # by the user: no run replaces it
        self.set_aside = False  # until a later run ends well
        self.earlier: list[Session] = []  # what this session has set aside
        self.arranged = False  # whether its layers have been laid out on the canvas
        self.has_had_layers = self.discarded = False
        self._source = weakref.ref(source) if source else lambda: None
        self._layer_name = source.name if source else name
        self._slice_name = name.removeprefix(self._layer_name)
        self._before_run: tuple[LayerStack | None, Display] | None = None  # those of an older run's result
        self._released: tuple[Result, Any] | None = None  # a closed result, and the frames that it had
        self._frames_lock = threading.Lock()

    @property
    def name(self) -> str:
        if source := self.source:
            self._layer_name = source.name
        return self._layer_name + self._slice_name + (f" #{self.number}" if self.number > 1 else "")

    def layer_name(self, kind: str) -> str:
        """It bears any doubt about the result, since the canvas shows it."""
        name, result = f"{self.name} {kind}", None if self.live else self.result
        if result and result.reliable is False:
            return f"{name} (unreliable)"
        verdicts = result.plane_verdicts if result and kind in (PLANES, DEPTH_COLOURS) else ()
        doubted = ", ".join(str(number) for number, each in enumerate(verdicts, 1) if not each.reliable)
        return f"{name} (plane {doubted} not confirmed)" if doubted else name

    @property
    def source(self) -> Image | None:
        return self._source()

    def is_of(self, layer: Image, index: Index) -> bool:
        return self.source is layer and self.stack is not None and self.stack.index == index

    def is_rival_of(self, other: "Session") -> bool:
        """Whether `other` is another result of the same stack."""
        source, stack = self.source, self.stack
        return bool(other is not self and source and stack and other.is_of(source, stack.index))

    @property
    def solution(self) -> Step | Result | None:
        return self.live or self.result

    @property
    def saved_to(self) -> Path | None:
        """Where the result is saved just as it is shown."""
        if self.result is None or self.live:
            return None
        return self.saves.get(self.result.display(self.sigma, self.reweighting))

    def begin(self, stack: LayerStack | None, display: Display | None) -> None:
        """Prepare for a new run. The result stays, until `accept` knows how that run went."""
        if self.result and not self._before_run:
            self._before_run = self.stack, (self.sigma, self.reweighting)
        self.stack, self.run, self.live, self.qualities = stack, None, None, {}
        if display:
            self.sigma, self.reweighting = display

    def abandon(self) -> None:
        """Drop the run. If it had given no result, all is as it was before."""
        self.run = None
        if self._before_run:
            (self.stack, (self.sigma, self.reweighting)), self._before_run = self._before_run, None

    def accept(self, result: Result, complete: bool = True) -> "Session | None":
        """Returns the earlier result as a session of its own, if `result` is not fit to replace it."""
        aside = None
        if self._before_run and self.result and not self.yields_to(result, complete):
            aside = Session(self._layer_name + self._slice_name, self.source)
            aside.stack, (aside.sigma, aside.reweighting) = self._before_run
            aside.result, aside.complete, aside._released = self.result, self.complete, self._released
            aside.number, aside.set_aside, aside.arranged = self.number, True, True
            aside.replay, aside.saves = self.replay, self.saves
            self.earlier.append(aside)
        self.result, self.complete, self.saves = result, complete, {}
        self.live = self._released = self._before_run = None
        return aside

    def yields_to(self, result: Result, complete: bool) -> bool:
        """A stopped run never replaces a complete one, nor a doubtful result a reliable one."""
        if self.kept or (self.result and self.result.reliable and not result.reliable):
            return False
        return complete or not self.complete

    def release_frames(self) -> None:
        """Free the result's spectra until they are next needed. This may wait: keep it off the GUI thread."""
        with self._frames_lock:
            if result := self.result:
                result.close()
                if stack := self._before_run[0] if self._before_run else self.stack:
                    self._released = result, stack.frames

    @contextmanager
    def holding_frames(self, result: Result, needed: bool = True) -> Iterator[None]:
        """For work that needs the result's spectra. It may have to read the stack again."""
        with self._frames_lock if needed else nullcontext():
            if needed and self._released and self._released[0] is result:
                result.attach(self._released[1])
                self._released = None
            yield

    def settled(self) -> Result:
        if self.result is None or self.live:
            raise InputError(f"{self.name} has no finished result yet. Let the run end, or press Stop.")
        return self.result

    def saver(self, path: str) -> Callable[[bool], Path]:
        """What saves the result as it is now, from any thread. Its argument is the consent to overwrite.

        The name of a TIFF file gets the image alone, and any other name a folder.
        """
        result, suffix = self.settled(), Path(path).suffix.lower()
        if OTHER_FILES.fullmatch(suffix) and suffix not in TIFF_FILES and not Path(path).is_dir():
            raise SaveError(
                f"I-CLASS writes no {suffix} file. End the name with .tif for the image alone, or with "
                ".iclass for a folder of all the outputs."
            )
        (sigma, kind), saves = result.display(self.sigma, self.reweighting), self.saves

        def save(overwrite: bool) -> Path:
            with self.holding_frames(result, kind == "frames"):
                if suffix in TIFF_FILES:
                    saved = save_picture(result.rendering(sigma, kind), path, overwrite=overwrite)
                else:
                    saved = result.save(path, sigma, kind, overwrite=overwrite)
            for replaced in [display for display, place in saves.items() if place == saved]:
                del saves[replaced]
            saves[sigma, kind] = saved
            return saved

        return save

    def discard(self) -> None:
        """napari keeps deleted layers, and so this session, until the next garbage collection."""
        result, self.result = self.result, None
        self.stack = self.run = self.live = self._released = self._before_run = None
        self.discarded, self.earlier, self.replay = True, [], Replay()
        if result:
            result.close()


@dataclass(eq=False)
class Output:
    """How a layer says that it is a session's picture. It holds while the layer shows that very array."""

    session: Session
    kind: str
    picture: Picture
    name: str  # as the plugin chose it, like the picture's contrast: any other is the user's
    renamed: bool = False  # by the user
    leaving: bool = False  # its removal is queued

    def __reduce__(self) -> tuple[Any, ...]:
        return str, (self.kind,)  # a copy of a layer does not copy the session


def output_of(layer: Layer) -> Output | None:
    output = layer.metadata.get(OUTPUT_KEY)
    return output if isinstance(output, Output) and output.picture.data is layer.data else None
