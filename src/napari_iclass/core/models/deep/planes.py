"""The planes of a deep sample as plain arrays, which can be saved and shown."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, Self

import numpy as np
from pydantic import TypeAdapter

from napari_iclass.backends.base import Shape
from napari_iclass.core.calibration import Calibration
from napari_iclass.core.catalogue import DEEP
from napari_iclass.core.grid import cpu
from napari_iclass.core.imaging.reweighting import Dehazer, Reweighting
from napari_iclass.core.imaging.solution import ModelData, Solution
from napari_iclass.core.judge.verdict import SavedVerdict, Verdict, verdict_entry
from napari_iclass.errors import SettingsError

_STACKS = {"restored": "planes", "balanced": "planes_balanced", "psfs": "planes_psfs"}  # as they are saved


@dataclass(frozen=True, eq=False)
class Planes(ModelData):
    """Arrays are float32 (plane, y, x), in register. They are in order of depth, or else of strength."""

    name = "planes"

    restored: np.ndarray  # the images that the reweightings divide by the solution's MTF + σ
    balanced: np.ndarray
    psfs: np.ndarray  # centred, each with a sum of 1
    verdicts: tuple[Verdict, ...]
    depths: np.ndarray | None  # radians of defocus at the pupil's rim, from the first plane

    @classmethod
    def of(cls, solution: Solution) -> "Planes":
        """Those of a deep run's solution. One that keeps no record of them is a single plane."""
        if isinstance(solution.model_data, Planes):
            return solution.model_data
        restored, psfs = solution.start("restored")[None], np.array([solution.psf])
        return cls(restored, solution.balanced[None], psfs, verdicts=(solution.verdict,), depths=np.zeros(1))

    def images(self, mtf: np.ndarray, sigma: float, kind: Reweighting) -> np.ndarray:
        starts = self.restored if kind == "restored" else self.balanced
        return np.array([Dehazer.of_image(cpu, each, mtf, kind).image(sigma) for each in starts])

    def pictures(
        self, calibration: Calibration, mtf: np.ndarray, sigma: float, kind: Reweighting
    ) -> dict[str, tuple[Any, ...]]:
        labels = describe_planes(self.verdicts, self.depths)
        return {DEEP.file: (self.images(mtf, sigma, kind), calibration, *labels)}

    def micrometres(self, aperture: float, wavelength: float, index: float) -> np.ndarray | None:
        """z = depth · λ / (2π · (n − √(n² − NA²))), for the vacuum wavelength λ in µm."""
        numbers = all(isinstance(each, Real) for each in (aperture, wavelength, index))
        if not (numbers and 0 < aperture <= index <= 5 and 0.1 <= wavelength <= 20):
            raise SettingsError(
                f"An aperture of {aperture}, a wavelength of {wavelength} and an index of {index} give no "
                "depths. Give an aperture above 0 and up to the index, and a wavelength in µm, such as 0.52."
            )
        per_radian = wavelength / (2 * np.pi * (index - (index**2 - aperture**2) ** 0.5))
        return None if self.depths is None else self.depths * per_radian

    def arrays(self) -> dict[str, np.ndarray]:
        arrays = {saved: getattr(self, field) for field, saved in _STACKS.items()}
        arrays["planes_verdicts"] = np.array(json.dumps([verdict_entry(each) for each in self.verdicts]))
        return arrays if self.depths is None else arrays | {"planes_depths": self.depths}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray], shape: Shape) -> Self:
        stacks = {field: arrays[saved] for field, saved in _STACKS.items()}
        verdicts = TypeAdapter(tuple[SavedVerdict, ...]).validate_json(str(arrays["planes_verdicts"]))
        count, depths = len(verdicts), arrays.get("planes_depths")
        expected: list[tuple[np.ndarray, tuple]] = [(each, (count, *shape)) for each in stacks.values()]
        for array, size in expected if depths is None else [*expected, (depths, (count,))]:
            if not (count and array.shape == size and array.dtype.kind == "f" and np.isfinite(array).all()):
                raise ValueError("the planes do not suit the image")
        return cls(**stacks, verdicts=verdicts, depths=depths)


def describe_planes(verdicts: tuple[Verdict, ...], depths: np.ndarray | None, unit: str = "rad") -> list[str]:
    """A few words on each plane: its number from 1, its depth and its verdict."""
    places = ["an unknown depth"] * len(verdicts) if depths is None else [f"{z:.1f} {unit}" for z in depths]
    return [f"Plane {at + 1} at {places[at]}: {verdict.word}." for at, verdict in enumerate(verdicts)]
