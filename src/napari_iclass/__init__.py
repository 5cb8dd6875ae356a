"""See through scattering layers with I-CLASS."""

import lazy_loader

from napari_iclass.version import VERSION

__version__ = VERSION
# The stub's names are imported on first use, so that `--help` and napari's plugin discovery stay quick.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
