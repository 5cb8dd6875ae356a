"""See through scattering layers with I-CLASS."""

import importlib
from typing import TYPE_CHECKING, Any

from napari_iclass.version import VERSION

if TYPE_CHECKING:
    from napari_iclass.core.settings import Settings
    from napari_iclass.errors import IClassError
    from napari_iclass.io.stack import open_stack
    from napari_iclass.live import Live
    from napari_iclass.reference import compare
    from napari_iclass.restoring import restore
    from napari_iclass.result import Result, load_result
    from napari_iclass.run import iterate, plan_memory, reconstruct, singular_values
    from napari_iclass.steps import Step

__version__ = VERSION
__all__ = [
    "IClassError",
    "Live",
    "Result",
    "Settings",
    "Step",
    "compare",
    "iterate",
    "load_result",
    "open_stack",
    "plan_memory",
    "reconstruct",
    "restore",
    "singular_values",
]

# Imported on first use, so that `--help` and napari's plugin discovery stay quick.
_HOMES = {
    "IClassError": "errors",
    "Live": "live",
    "Result": "result",
    "Settings": "core.settings",
    "Step": "steps",
    "compare": "reference",
    "iterate": "run",
    "load_result": "result",
    "open_stack": "io.stack",
    "plan_memory": "run",
    "reconstruct": "run",
    "restore": "restoring",
    "singular_values": "run",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
