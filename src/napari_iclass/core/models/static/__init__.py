"""One PSF, fixed over the field and in time, under speckled light: frame = PSF * (sample · speckle)."""

from napari_iclass.core.models.protocol import Model


class Static(Model):
    name = "static"
    chosen_by = {"scatterer": "static", "sample": "still"}
    needs = {}
    reweightings = "restored", "balanced", "image", "frames"
    refines_default = False
    cures = ("speckled_light",)


MODEL = Static()
