"""One fixed PSF, and a sample that moves or flares under steady light: frame = PSF * its own sample."""

from napari_iclass.core.models.protocol import Model

SAMPLE_FRAMES = 32  # spread over the film, on which the correction is refined
RESTORING_IMAGES = 24  # float32 images that the restoration of a frame holds at once


class Moving(Model):
    name = "moving"
    chosen_by = {"scatterer": "static", "sample": "moving"}
    aligns = False  # the movement is what it shows
    levels = False  # and so is its brightness
    must_stop = True  # each stage follows the end of another
    reweightings = ("balanced",)
    uncorrected = "mean frame"
    cures = ("sample_moves",)

    def working_bytes(self, count: int, pixels: int) -> int:
        return 4 * pixels * (min(count, SAMPLE_FRAMES) + RESTORING_IMAGES)


MODEL = Moving()
