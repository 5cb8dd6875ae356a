"""The planes of a deep sample: each one's colour, depth and verdict."""

from magicgui.widgets import Label

from napari_iclass.core.models.deep import describe_planes
from napari_iclass.errors import SettingsError
from napari_iclass.plugin.controller import Controller
from napari_iclass.plugin.pictures import plane_colours
from napari_iclass.plugin.widgets.panel import Panel
from napari_iclass.plugin.widgets.parts import Text, entry, numbers, row

IN_RADIANS = "Depths are in radians of defocus at the pupil's rim. For µm, fill in your optics:"
OPTICS = {
    "aperture": "The numerical aperture. With all three, the depths are given in µm.",
    "wavelength, µm": "In vacuum, such as 0.52.",
    "index": "The medium's refractive index.",
}


class Depths(Panel):
    def __init__(self, controller: Controller) -> None:
        super().__init__(controller)
        self.planes, self.optics = Label(), row(*(entry(name, name, tip) for name, tip in OPTICS.items()))
        self.explanation = Text()
        self.extend([self.planes, self.explanation, self.optics, self.status])
        self.optics.changed.connect(self.refresh)

    def refresh(self) -> None:
        session = self.controller.session
        result = session.result if session and not session.live else None
        self.native.setHidden(result is None or len(result.plane_verdicts) < 2)
        if result is None or self.native.isHidden():
            return
        depths, unit, problem = result.depths, "rad", ""
        self.optics.native.setHidden(depths is None)
        optics = [numbers(box.value.replace(",", ".")) for box in self.optics]
        if depths is not None and None not in optics:
            try:
                depths, unit = result.depths_in_micrometres(*optics), "µm"
            except SettingsError as error:
                problem = str(error)
        self.status.say(problem, "unsure")
        self.explanation.say(IN_RADIANS if depths is not None and unit == "rad" else "")
        labels = zip(describe_planes(result.plane_verdicts, depths, unit), plane_colours(result), strict=True)
        lines = (f'<font color="#{bytes(colour).hex()}">■</font> {text}' for text, colour in labels)
        self.planes.value = "<br>".join(lines)
