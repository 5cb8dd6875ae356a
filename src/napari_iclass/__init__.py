"""See through scattering layers with I-CLASS."""

import importlib
from importlib.metadata import version
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from napari_iclass.core.memory import plan_memory
    from napari_iclass.core.reference import compare
    from napari_iclass.core.result import Result
    from napari_iclass.core.run import iterate, reconstruct, singular_values
    from napari_iclass.core.settings import Settings
    from napari_iclass.core.step import Step
    from napari_iclass.errors import IClassError
    from napari_iclass.io.results import load_result
    from napari_iclass.io.stack import open_stack

__version__ = version("napari-iclass")
__all__ = [
    "IClassError",
    "Result",
    "Settings",
    "Step",
    "compare",
    "iterate",
    "load_result",
    "open_stack",
    "plan_memory",
    "reconstruct",
    "singular_values",
]

# Imported on first use, so that `--help` and napari's plugin discovery stay quick.
_HOMES = {
    "IClassError": "errors",
    "Result": "core.result",
    "Settings": "core.settings",
    "Step": "core.step",
    "compare": "core.reference",
    "iterate": "core.run",
    "load_result": "io.results",
    "open_stack": "io.stack",
    "plan_memory": "core.memory",
    "reconstruct": "core.run",
    "singular_values": "core.run",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
