"""Errors meant for the user. Each message is one line that names the cause and the remedy."""


class IClassError(Exception):
    """Base of every error that the widget and the command line show without a traceback."""


class InputError(IClassError, ValueError):
    """A file or an array cannot serve as a stack of frames or as a saved result."""


class SettingsError(IClassError, ValueError):
    """A setting is out of range, or does not suit the stack."""


class DeviceError(IClassError):
    """The requested device is unusable, or failed during a run."""


class MemoryLimitError(IClassError):
    """The run cannot fit in the memory or the scratch space that it may use."""


class SaveError(IClassError):
    """Output could not be written; what was there before is untouched."""


class PsfWarning(UserWarning):
    """Frames were restored with a PSF that may not be theirs."""


class ResultExistsError(SaveError):
    """Earlier output of ours is in the way, and only the user's consent to overwrite it is missing."""
