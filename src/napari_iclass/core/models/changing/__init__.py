"""A new PSF in every frame, under steady light: frame = its own PSF * sample."""

from napari_iclass.core.models.protocol import Model

NO_FIXED_PSF = (
    "A changing scatterer has no fixed PSF, so there are no corrected frames, matrix columns or pupil. They "
    "need a scatterer that stands still, and speckled light."
)
# The halo is measured on a sample as large as so many float32 images, thinned to this many pixels.
SAMPLE_IMAGES, SAMPLE_PIXELS = 90, 200**2


class Changing(Model):
    name = "changing"
    chosen_by = {"scatterer": "changing", "sample": "still"}
    aligns = False  # its frames share no pattern
    levels = True  # its light is meant to be steady
    reweightings = ("balanced",)
    lacks = {"frames": NO_FIXED_PSF, "pupil": NO_FIXED_PSF}
    uncorrected = "mean frame"
    refines_default = False
    cures = ("scatterer_changes",)

    def working_bytes(self, count: int, pixels: int) -> int:
        return 4 * SAMPLE_IMAGES * min(pixels, SAMPLE_PIXELS)


MODEL = Changing()
