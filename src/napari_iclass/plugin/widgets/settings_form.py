"""A control for each field of `Settings`, and the buttons that load and save them."""

from typing import Any, Literal, get_args, get_origin

from magicgui.widgets import CheckBox, LineEdit, SpinBox
from napari.layers import Image, Layer, Shapes
from pydantic.fields import FieldInfo

from napari_iclass.core.settings import Settings
from napari_iclass.io.settings_file import SavedSettings, load_settings, save_settings
from napari_iclass.plugin.controller import Controller
from napari_iclass.plugin.inputs.layer_stack import crop_from
from napari_iclass.plugin.messages import AUTOMATIC, as_tooltip, in_words
from napari_iclass.plugin.pictures import RAW
from napari_iclass.plugin.session import Display
from napari_iclass.plugin.widgets import dialogs
from napari_iclass.plugin.widgets.dock import memory_of
from napari_iclass.plugin.widgets.parts import Choice, Panel, entry, form, numbers, row

DEFAULTS = Settings()
LABELS = {"low_pass": "Low-pass", "svd": "SVD range", "tile": "Tile size", "repair": "Repair camera faults"}
PLACEHOLDERS = {
    "tolerance": AUTOMATIC,
    "frame_range": "all, or first, stop",
    "crop": "top, bottom, left, right",
    "svd": "off, or first, stop",
    "tile": "no tiles",
    "memory_limit": f"{AUTOMATIC}, or like 4 GB",
}
EXPERIMENT = ("sample", "scatterer", "crop")  # these are always in sight
DRAW_TIP = "Drag a rectangle on the frames to crop them. With a Shapes layer selected, its rectangle is used."
OUTLINE = {"name": "crop", "face_color": "transparent", "edge_color": "yellow"}
SPANS = ("frame_range", "crop", "svd")
OF_ONE_STACK = (*SPANS, "frame_step")  # these stay with their stack


class SettingsForm(Panel):
    def __init__(self, controller: Controller) -> None:
        super().__init__(controller)
        self._memory = memory_of(controller.viewer)
        self._display: Display | None = None  # loaded, for the next run
        self.fields = {name: _control(name, field) for name, field in Settings.model_fields.items()}
        self.draw = self.button("Draw", DRAW_TIP, self._draw_crop)
        self.load = self.button("Load…", "Read a settings file, or a result.json.", self._load_file)
        self.save = self.button("Save settings…", "Write these and the present σ to a file.", self._save)
        self.reset = self.button("Defaults", "Undo every change.", lambda: self.fill(SavedSettings(DEFAULTS)))
        self.experiment = [self.fields["sample"], self.fields["scatterer"]]
        self.experiment.append(row(self.fields["crop"], self.draw, label="Crop"))
        folded = [control for name, control in self.fields.items() if name not in EXPERIMENT]
        self.append(row(self.load, self.save, self.reset))
        self.native.layout().insertLayout(0, form(*folded))
        self._own = set(OF_ONE_STACK)  # and what a remedy has set for this stack
        self.stack_layer: Image | None = None
        self.shapes: Shapes | None = None  # whose rectangle sets the crop
        for name, value in DEFAULTS:
            self.set(name, value)
        self._blank = {name: self.fields[name].value for name in OF_ONE_STACK}
        for name, value in self._memory.controls.items():
            self.fields[name].value = value
        for control in self.fields.values():
            control.changed.connect(self._remember)

    def follow(self, layer: Image | None) -> None:
        """Turn to a stack's own settings. What was entered while there was no stack goes to the first one."""
        memory, self.draw.enabled = self._memory, layer is not None
        if layer is self.stack_layer:
            return
        if self.stack_layer is not None or (layer is not None and layer in memory.stack_controls):
            own = memory.stack_controls.get(layer, {}) if layer else {}
            self._own = {*OF_ONE_STACK, *own}
            for name, value in {**memory.controls, **self._blank, **own}.items():
                with self.fields[name].changed.blocked():
                    self.fields[name].value = value
        self.stack_layer, self.shapes = layer, None
        self._remember()

    def take_crop(self, layer: Layer) -> None:
        """For when a layer has changed or gone."""
        if layer is self.shapes and self.stack_layer is not None:
            is_there = layer in self.controller.viewer.layers
            with self.controller.reporting():
                self.set("crop", crop_from(layer, self.stack_layer) if is_there else None)

    def _remember(self) -> None:
        values = {name: control.value for name, control in self.fields.items()}
        if self.stack_layer is not None:
            self._memory.stack_controls[self.stack_layer] = {name: values.pop(name) for name in self._own}
        self._memory.controls.update(values)

    def read(self) -> Settings:
        return Settings(**{name: _parsed(name, control.value) for name, control in self.fields.items()})

    def read_shared(self) -> Settings:
        """What the next stack would start with."""
        values = self._memory.controls | (self._blank if self.stack_layer is not None else {})
        return Settings(**{name: _parsed(name, value) for name, value in values.items()})

    def take_display(self) -> Display | None:
        """The σ and reweighting that came with loaded settings. They apply to one run."""
        display, self._display = self._display, None
        return display

    def fill(self, saved: SavedSettings) -> None:
        self._display, self._own = (saved.sigma, saved.reweighting), set(OF_ONE_STACK)
        for name, value in saved.settings.model_dump().items():
            self.set(name, value)
        self._remember()

    def apply_remedy(self, remedy: dict[str, str]) -> None:
        """For this stack alone. Settings that clash with it go back to their defaults, and so does σ."""
        before = self.read()
        after = before.with_remedy(remedy)
        changed = {name: value for name, value in after if value != getattr(before, name)}
        self._display = None, None
        self._own.update(changed)
        for name, value in changed.items():
            self.set(name, value)

    def set(self, name: str, value: Any) -> None:
        control = self.fields[name]
        if isinstance(control, LineEdit):
            value = "" if value is None else ", ".join(map(str, value)) if name in SPANS else in_words(value)
        control.value = value

    def has_own_settings(self) -> bool:
        """Whether the stack has any that the next one would not start with."""
        shared = self._memory.controls | self._blank
        return bool(self.stack_layer) and any(self.fields[name].value != shared[name] for name in self._own)

    def changes(self) -> int:
        """How many of the folded controls differ from their defaults."""
        folded = {name: each.value for name, each in self.fields.items() if name not in EXPERIMENT}
        return sum(str(_parsed(name, text)) != str(getattr(DEFAULTS, name)) for name, text in folded.items())

    def _draw_crop(self) -> None:
        layers, stack = self.controller.viewer.layers, self.stack_layer
        assert stack is not None  # without one, the button is off
        known = (each for each in (layers.selection.active, self.shapes) if isinstance(each, Shapes))
        if (shapes := next((each for each in known if each in layers), None)) is None:
            shapes = Shapes(ndim=2, units=stack.units[-2:], scale=abs(stack.scale[-2:]), **OUTLINE)
            layers.append(shapes)
        self.controller.show(self.controller.session, RAW)
        self.shapes = layers.selection.active = shapes
        shapes.visible, shapes.mode = True, "add_rectangle"
        if shapes.data:
            self.take_crop(shapes)

    def _load_file(self) -> None:
        if path := dialogs.file_to_open(self, "Load settings"):
            self.fill(load_settings(path))

    def _save(self) -> None:
        settings, session = self.read(), self.controller.session
        display = self._display or ((session.sigma, session.reweighting) if session else (None, None))
        if path := dialogs.path_to_write(self, "Save settings", "iclass-settings.json"):
            self.write(path, lambda _, consent: save_settings(path, settings, *display, overwrite=consent))


def _control(name: str, field: FieldInfo) -> Any:
    label, tip = LABELS.get(name, name.replace("_", " ").capitalize()), in_words(field.description)
    if get_origin(field.annotation) is Literal:
        return Choice([(in_words(one), one) for one in get_args(field.annotation)], tooltip=tip, label=label)
    if field.annotation == bool | None:
        return Choice([(AUTOMATIC, None), ("on", True), ("off", False)], tooltip=tip, label=label)
    if field.annotation is bool:
        return CheckBox(label=label, tooltip=as_tooltip(tip))
    if field.annotation is int:
        least, most = field.metadata
        return SpinBox(value=field.default, min=least.ge, max=most.le, label=label, tooltip=as_tooltip(tip))
    return entry(label, PLACEHOLDERS.get(name, in_words(field.default)), tip)


def _parsed(name: str, value: Any) -> Any:
    """`Settings` itself turns the text into numbers, and says what is wrong with it."""
    if not isinstance(value, str) or get_origin(Settings.model_fields[name].annotation) is Literal:
        return value
    if value.strip().lower() in ("", "none", AUTOMATIC):
        return getattr(DEFAULTS, name)
    return numbers(value, value) if name in SPANS else value.strip()
