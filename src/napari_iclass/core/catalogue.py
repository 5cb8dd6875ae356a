"""The models of a recording as plain declarations: the settings that choose each, and what it offers.

Their code is in `core/models`.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Literal

from napari_iclass.errors import SettingsError

Reweighting = Literal["restored", "balanced", "image", "frames"]

BATCH_PIXELS = 2**18  # enough to hide the cost of each call, and a node's part still fits a core's cache
FILM_SAMPLE = 32  # frames, spread over a film, on which its correction is refined
MAX_PLANES = 8
MAX_REDUNDANCY = 24  # times that the windows of a grid of local PSFs cover the field
NO_FIXED_PSF = (
    "A changing scatterer has no fixed PSF, so there are no corrected frames, matrix columns or pupil. They "
    "need a scatterer that stands still, and speckled light."
)


@dataclass(frozen=True, eq=False, kw_only=True)
class Model:
    name: str
    scatterer: str = "static"
    sample: str = "still"
    cure: str  # the cause of a verdict that advises it

    aligns: bool = True  # whether aligning the frames is tried by default
    levels: bool | None = None  # whether frames that seem to flicker are levelled; None tries both ways
    must_stop: bool = True  # one stage follows another, so a tolerance of 0 stands for the automatic one

    reweightings: tuple[Reweighting, ...]  # however the run goes; a solution may have more
    lacks: Mapping[str, str] = field(default_factory=dict)  # for "frames" or "pupil", the reason
    uncorrected: str = "uncorrected confocal image"  # what `Solution.confocal` shows
    file: str = ""  # the picture that it adds to a saved result

    stacks: int = 0  # float32 copies of the stack that it cannot do without, beside the spectra
    # The memory that it needs beyond those and a static fit, for so many frames of so many pixels.
    working_bytes: Callable[[int, int], int] = lambda count, pixels: 0

    @property
    def chosen_by(self) -> dict[str, str]:
        return {"scatterer": self.scatterer, "sample": self.sample}

    @property
    def needs(self) -> dict[str, object]:
        """Any other value of these settings is refused."""
        return {} if self is STATIC else {"method": "robust", "svd": None, "tile": None}


def window_bytes(area: float, count: int, pixels: int) -> int:
    """For a grid of local PSFs whose windows have this `area` in all.

    As measured, the fit holds ten arrays for each window, and one for each frame of a batch.
    """
    return int(4 * area * (10 + min(max(BATCH_PIXELS // pixels, 1), count)))


def _varying_bytes(count: int, pixels: int) -> int:
    """The halo is not known yet. A small field is planned for any, and a large one for a narrow one."""
    return window_bytes(
        max(MAX_REDUNDANCY // 4 * pixels, MAX_REDUNDANCY * min(pixels, 200**2)), count, pixels
    )


def _deep_bytes(count: int, pixels: int) -> int:
    """Each plane has about 20 images: its OTF, weight and filter, the sums of a pass, and its solution."""
    return 4 * MAX_PLANES * (20 * pixels + 3 * min(max(BATCH_PIXELS // 2, pixels), count * pixels))


STATIC = Model(
    name="static",
    cure="speckled_light",
    must_stop=False,
    reweightings=("restored", "balanced", "image", "frames"),
)
MOVING = Model(
    name="moving",
    sample="moving",
    cure="sample_moves",
    aligns=False,  # the movement is what it shows
    levels=False,  # and so is its brightness
    reweightings=("balanced",),
    uncorrected="mean frame",
    working_bytes=lambda count, pixels: 4 * pixels * (min(count, FILM_SAMPLE) + 24),  # 24 to restore a frame
)
CHANGING = Model(
    name="changing",
    scatterer="changing",
    cure="scatterer_changes",
    aligns=False,  # its frames share no pattern
    levels=True,  # its light is meant to be steady
    must_stop=False,
    reweightings=("balanced",),
    lacks={"frames": NO_FIXED_PSF, "pupil": NO_FIXED_PSF},
    uncorrected="mean frame",
    working_bytes=lambda count, pixels: 4 * 90 * min(pixels, 200**2),  # the sample that measures the halo
)
VARYING = Model(
    name="varying",
    scatterer="varying",
    cure="psf_varies",
    reweightings=("restored", "balanced"),
    file="local_psfs.tif",
    stacks=1,  # the corrected frames
    working_bytes=_varying_bytes,
)
DEEP = Model(
    name="deep",
    sample="deep",
    cure="other_depth",
    reweightings=("restored", "balanced"),
    file="planes.ome.tif",
    stacks=2,  # the frames of two planes; those of any more go to scratch files
    working_bytes=_deep_bytes,
)
MODELS = {model.name: model for model in (STATIC, MOVING, CHANGING, VARYING, DEEP)}


def choose_model(scatterer: str, sample: str) -> Model:
    for model in MODELS.values():
        if (model.scatterer, model.sample) == (scatterer, sample):
            return model
    samples = " or ".join(model.sample for model in MODELS.values() if model.scatterer == scatterer)
    scatterers = " or ".join(model.scatterer for model in MODELS.values() if model.sample == sample)
    raise SettingsError(
        f"A {sample} sample behind a {scatterer} scatterer is not supported. Set the sample to {samples}, "
        f"or the scatterer to {scatterers}."
    )


def changes_between(old: Model, new: Model) -> dict[str, str]:
    """The settings to change, so that they choose `new` in place of `old`."""
    return {name: value for name, value in new.chosen_by.items() if value != old.chosen_by[name]}


def remedy_for(cause: str | None, tried: str) -> dict[str, str]:
    """The settings to change after the model named `tried` gave a verdict with this cause; often none."""
    cures = (model for model in MODELS.values() if model.cure == cause)
    return changes_between(MODELS[tried], next(cures, MODELS[tried]))
