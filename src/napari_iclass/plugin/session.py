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
from napari_iclass.plugin.pictures import DEPTH_COLOURS, FAILED_TILES, FILM, IMAGE, PLANES, Picture, featured
from napari_iclass.plugin.run import Following, Replay, Run
from napari_iclass.result import Result
from napari_iclass.steps import Step

OUTPUT_KEY = "iclass_output"
TIFF_FILES = (".tif", ".tiff")
# Whoever types an ending like .png, .json or .h5 expects a file, and must not get a folder.
OTHER_FILES = re.compile(r"\.([a-z]{3,4}|h5)")
Display = tuple[float | None, Reweighting | None]  # σ and the reweighting; None is automatic


class Session:
    """One run of a stack, its result, and the σ and reweighting that the user chose."""

    def __init__(self, name: str, source: Image | None = None, stack: LayerStack | None = None) -> None:
        self.stack = stack
        self.result: Result | None = None
        self.complete = True  # whether the result's run went to its end
        self.run: Run | Following | None = None  # while it can go on
        self.live: Step | None = None  # a step that is newer than the result
        self.sigma: float | None = None  # None is automatic
        self.reweighting: Reweighting | None = None
        self.shown: tuple[float, Reweighting] | None = None  # what the image layer was made with
        self.replay = Replay()
        self.qualities: dict[int, float] = {}  # of a followed recording, by its number of frames
        self.saves: dict[Display, Path] = {}  # where the result was saved, with which σ and reweighting
        self.device_note = ""
        self.number = 1  # among the results of its stack
        self.kept = False  # by the user: no run replaces it
        self.set_aside = False  # until a later run ends well
        self.replaced: Session | None = None  # whose layers it took; that comes back if this run fails
        self.together: list[str] = []  # the pictures that a tool made last, to be seen side by side
        self.discarded = False
        self._source = weakref.ref(source) if source else lambda: None
        self._layer_name = source.name if source else name
        self._slice_name = name.removeprefix(self._layer_name)
        self._released: Result | None = None  # closed, until its frames are next needed
        self._frames_lock = threading.Lock()

    @property
    def name(self) -> str:
        if source := self.source:
            self._layer_name = source.name
        return self._layer_name + self._slice_name + (f" #{self.number}" if self.number > 1 else "")

    @property
    def main(self) -> str:
        """The picture that stands for the result: the image, the film or the planes in their colours."""
        kinds = featured(self.result) if self.result and not self.live else []
        return next((kind for kind in kinds if kind != FAILED_TILES), IMAGE)

    def layer_name(self, kind: str) -> str:
        return f"{self.name} {kind}{self.doubt(kind)}"

    def doubt(self, kind: str) -> str:
        """What a layer's name must add, if its picture should not be trusted."""
        result = None if self.live else (self.replaced or self).result  # whose picture is still there
        if result and result.reliable is False:
            return " (unreliable)"
        verdicts = result.plane_verdicts if result and kind in (PLANES, DEPTH_COLOURS) else ()
        doubted = ", ".join(str(number) for number, each in enumerate(verdicts, 1) if not each.reliable)
        return f" (plane {doubted} not confirmed)" if doubted else ""

    @property
    def source(self) -> Image | None:
        return self._source()

    def is_of(self, layer: Image | None, index: Index) -> bool:
        return bool(layer and self.source is layer and self.stack and self.stack.index == index)

    @property
    def solution(self) -> Step | Result | None:
        return self.live or self.result

    @property
    def saved_to(self) -> Path | None:
        """Where the result is saved just as it is shown."""
        if self.result is None or self.live:
            return None
        return self.saves.get(self.result.display(self.sigma, self.reweighting))

    def follow_on(self, last: "Session") -> None:
        """Take the place of the stack's last run, with its σ and reweighting."""
        self.number, self.sigma, self.reweighting = last.number, last.sigma, last.reweighting
        self.replaced = last if last.result else last.replaced
        last.run = last.live = None

    def accept(self, result: Result, complete: bool = True) -> None:
        self.result, self.complete, self.saves = result, complete, {}
        self.live = self.replaced = None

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
                self._released = result

    @contextmanager
    def holding_frames(self, result: Result, needed: bool = True) -> Iterator[None]:
        """For work that needs the result's spectra. It may have to read the stack again."""
        with self._frames_lock if needed else nullcontext():
            if needed and self._released is result and self.stack:
                result.attach(self.stack.frames)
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
        is_film = self.main == FILM

        def save(overwrite: bool) -> Path:
            with self.holding_frames(result, kind == "frames" or is_film):
                if suffix in TIFF_FILES:
                    saved = save_picture(result.rendering(sigma, kind), path, overwrite=overwrite)
                else:
                    saved = result.save(path, sigma, kind, overwrite=overwrite, film=is_film)
            for replaced in [display for display, place in saves.items() if place == saved]:
                del saves[replaced]
            saves[sigma, kind] = saved
            return saved

        return save

    def discard(self) -> None:
        """napari keeps deleted layers, and so this session, until the next garbage collection."""
        result, self.result = self.result, None
        self.stack = self.run = self.live = self._released = self.replaced = None
        self.discarded, self.replay = True, Replay()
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
    is_doubted: bool = False

    def __reduce__(self) -> tuple[Any, ...]:
        return str, (self.kind,)  # a copy of a layer does not copy the session


def output_of(layer: Layer) -> Output | None:
    output = layer.metadata.get(OUTPUT_KEY)
    return output if isinstance(output, Output) and output.picture.data is layer.data else None
