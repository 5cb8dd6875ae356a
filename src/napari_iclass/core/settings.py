"""The one validated model of a run's settings, shared by Python, the widget, the command line and files."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, ByteSize, ConfigDict, Field, ValidationError, model_validator

from napari_iclass.core.catalogue import STATIC, Model, changes_between, choose_model
from napari_iclass.errors import SettingsError

Method = Literal["robust", "classic"]
Scatterer = Literal["static", "varying", "changing"]
Sample = Literal["still", "moving", "deep"]
Edge = Literal["auto", "smooth", "none", "tukey", "hann"]
Index = Annotated[int, Field(ge=0)]

# Radians. Going on to 0.06 gains under 0.001 in score (beads, filaments and cells, 12 to 150 frames).
DEFAULT_TOLERANCE = {"robust": 0.08, "classic": 0.001}  # the classic iteration takes far smaller steps

ALLOWED = {
    "method": "robust or classic",
    "scatterer": "static, varying or changing",
    "sample": "still, moving or deep",
    "iterations": "a whole number from 1 to 100000",
    "tolerance": "a number from 0 to 1, or none for automatic",
    "frame_range": "(first, stop), counted from 0, spanning at least 2 frames",
    "frame_step": "a whole number from 1 to 1000",
    "crop": "(top, bottom, left, right) in pixels from 0, with top < bottom and left < right",
    "low_pass": "a number from 0.01 to 1",
    "edge": "auto, smooth, none, tukey or hann",
    "taper": "a number above 0 and up to 1",
    "repair": "true or false",
    "align": "true or false, or none for automatic",
    "svd": "(first, stop), counted from 0, with first < stop",
    "tile": "a whole number of pixels from 32 up, or none",
    "tile_overlap": "a number from 0.25 to 0.75",
    "device": "auto, cpu, cuda or cuda:N",
    "memory_limit": 'a size above 0, in bytes or like "4 GB", or none for automatic',
}


class Settings(BaseModel):
    """How to reconstruct a stack. Every field has a default that suits most stacks."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    method: Method = Field(
        "robust", description="robust works from about ten frames; classic is the paper's method."
    )
    scatterer: Scatterer = Field(
        "static",
        description="static has one PSF, and varying a PSF that differs over the field; both need speckled "
        "light. changing is new in every frame, under steady light.",
    )
    sample: Sample = Field(
        "still",
        description="still is flat and stands still. moving moves or flares between the frames, and deep has "
        "planes at several depths.",
    )
    iterations: int = Field(
        300, ge=1, le=100_000, description="The most iterations to run. A run usually stops much sooner."
    )
    tolerance: float | None = Field(
        None,
        ge=0,
        le=1,
        description="Stop once the phase mask moves by less than this, in radians. 0 never stops early.",
    )
    frame_range: tuple[Index, Index] | None = Field(
        None, description="Use only the frames from first up to, but not including, stop."
    )
    frame_step: int = Field(
        1, ge=1, le=1000, description="Use every such frame, as 2 for one of two channels that alternate."
    )
    crop: tuple[Index, Index, Index, Index] | None = Field(
        None, description="Use only this rectangle (top, bottom, left, right)."
    )
    low_pass: float = Field(
        1.0, ge=0.01, le=1, description="Shrink the frames to this share of their side, dropping fine detail."
    )
    edge: Edge = Field(
        "auto",
        description="How to treat light at the frame's edge. smooth removes the step and keeps the whole "
        "field; tukey and hann fade the edges out. auto is smooth, or none for the classic method.",
    )
    taper: float = Field(0.2, gt=0, le=1, description="The share of each side that the tukey edge fades.")
    repair: bool = Field(
        True,
        description="Mend faulty pixels, stamps, NaN, wrapped values, a colour mosaic and an iris, leave "
        "out spoilt frames, and level flicker if a trial shows that this helps.",
    )
    align: bool | None = Field(
        None,
        description="Undo drift and shake between the frames. By default the robust method does so if a "
        "trial shows that it helps, unless the scatterer is changing or the sample moving.",
    )
    svd: tuple[Index, Index] | None = Field(
        None, description="Keep only the singular components from first up to stop. For sparse samples."
    )
    tile: int | None = Field(
        None,
        ge=32,
        description="Correct tiles of this many pixels separately, for a field too large to solve at once. "
        "A tile must be larger than the halo.",
    )
    tile_overlap: float = Field(
        0.5, ge=0.25, le=0.75, description="The share of a tile that it has in common with its neighbour."
    )
    device: str = Field(
        "auto",
        pattern=r"^(auto|cpu|cuda(:[0-9]{1,3})?)$",
        description="auto uses an NVIDIA GPU if there is one. cuda:1 is the second GPU.",
    )
    memory_limit: Annotated[ByteSize, Field(gt=0)] | None = Field(
        None, description="The most memory that a run may add. By default, 80% of what is free."
    )

    def __init__(self, /, **fields: Any) -> None:
        try:
            super().__init__(**fields)
        except ValidationError as error:
            problem = error.errors()[0]
            if not problem["loc"]:
                raise problem["ctx"]["error"] from None
            name = str(problem["loc"][0])
            raise _bad_setting(name, fields.get(name)) from None

    @model_validator(mode="after")
    def _check_spans(self) -> Self:
        for name, least in (("frame_range", 2), ("crop", 1), ("svd", 1)):
            span = getattr(self, name) or ()
            if any(stop - start < least for start, stop in zip(span[::2], span[1::2], strict=True)):
                raise _bad_setting(name, span)
        return self

    @model_validator(mode="after")
    def _check_model(self) -> Self:
        for name, needed in self.model.needs.items():
            if getattr(self, name) != needed:
                setting, default = next(iter(changes_between(self.model, STATIC).items()))
                raise SettingsError(
                    f"The {getattr(self, setting)} {setting} does not work with {name} set to "
                    f"{getattr(self, name)}. Set {name} to {needed or 'none'}, or the {setting} to {default}."
                )
        return self

    def with_remedy(self, remedy: Mapping[str, str]) -> "Settings":
        """A copy with the changes of a `Verdict.remedy`, without the settings that the new model refuses."""
        choice = self.model.chosen_by | dict(remedy)
        return self.replace(**choice, **Settings(**choice).model.needs)

    def with_scatterer(self, scatterer: Scatterer) -> "Settings":
        """A copy for that scatterer, without the settings that it refuses."""
        sample = self.sample if scatterer == self.scatterer else "still"
        return self.with_remedy({"scatterer": scatterer, "sample": sample})

    def replace(self, **changes: Any) -> "Settings":
        """A validated copy with some fields changed."""
        return Settings(**{**self.model_dump(), **changes})

    @property
    def model(self) -> Model:
        return choose_model(self.scatterer, self.sample)

    @property
    def effective_tolerance(self) -> float:
        automatic = self.tolerance is None or (self.model.must_stop and not self.tolerance)
        return DEFAULT_TOLERANCE[self.method] if automatic else self.tolerance or 0.0

    @property
    def effective_align(self) -> bool:
        if self.align is not None:
            return self.align
        return self.method == "robust" and self.model.aligns

    @property
    def effective_edge(self) -> Edge:
        if self.edge != "auto":
            return self.edge
        return "smooth" if self.method == "robust" else "none"


def _bad_setting(name: str, value: object) -> SettingsError:
    if name not in ALLOWED:
        return SettingsError(f"There is no setting called {name!r}. The settings are {', '.join(ALLOWED)}.")
    return SettingsError(f"The setting {name} cannot be {value!r}: it must be {ALLOWED[name]}.")
