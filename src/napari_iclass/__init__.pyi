from .core.settings import Settings as Settings
from .errors import IClassError as IClassError
from .io.stack import open_stack as open_stack
from .live import Live as Live
from .reference import compare as compare
from .restoring import restore as restore
from .result import Result as Result
from .result import load_result as load_result
from .run import iterate as iterate
from .run import plan_memory as plan_memory
from .run import reconstruct as reconstruct
from .run import singular_values as singular_values
from .steps import Step as Step

__version__: str
