"""See through scattering layers: I-CLASS reconstruction of speckle-lit fluorescence stacks."""

import argparse
import difflib
import importlib
import io
import logging
import os
import sys
from collections.abc import Sequence
from types import ModuleType
from typing import NoReturn

import napari_iclass
from napari_iclass.commands.support.terminal import INTERRUPTED, complain, terminating_like_ctrl_c
from napari_iclass.errors import IClassError, ResultExistsError
from napari_iclass.io.text import printable

PROGRAM = "napari-iclass"
COMMANDS: tuple[str, ...] = ("view", "demo", "run", "watch", "batch", "restore", "simulate")
COMMANDS += ("compare", "svd", "column", "pupil", "info", "bench")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"Error: {printable(message)}. See: {self.prog} --help\n")


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command line, and return its exit status."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # not every terminal has σ
    # It logs a traceback for a lost connection, which we report in one line.
    logging.getLogger("distributed.client").disabled = True
    with terminating_like_ctrl_c() as received:
        status = _run(list(sys.argv[1:] if argv is None else argv))
    return 128 + received[0] if received and status == INTERRUPTED else status


def _run(words: list[str]) -> int:
    try:
        return _dispatch(words)
    except ResultExistsError as error:
        complain(f"Error: {error} To overwrite, add --overwrite.")
    except IClassError as error:
        complain(f"Error: {error}")
    except MemoryError:
        complain("Error: The memory ran out. Close other programs, or set --memory-limit or --crop.")
    except KeyboardInterrupt:
        complain("Stopped. Whatever was already saved is whole.")
        return INTERRUPTED
    return 1


def _dispatch(words: list[str]) -> int:
    first = words[0] if words else ""
    if first in ("-h", "--help", "help", "--version"):
        _overview(with_commands=first != "--version").parse_args(["--help" if first == "help" else first])
    if first in COMMANDS:
        name, words = first, words[1:]
    elif (
        not os.path.lexists(first)
        and first.isalpha()
        and (near := difflib.get_close_matches(first, COMMANDS))
    ):
        _Parser(PROGRAM).error(f"There is no file or command {first!r}; the nearest command is {near[0]}")
    else:
        name = "view"
    command = _command(name)
    parser = _Parser(f"{PROGRAM} {name}", description=_summary(command), allow_abbrev=False)
    command.add_arguments(parser)
    return command.run(parser.parse_intermixed_args(words))


def _overview(*, with_commands: bool) -> argparse.ArgumentParser:
    listing = [f"  {name:10}{_summary(_command(name))}" for name in COMMANDS if with_commands]
    parser = _Parser(
        PROGRAM,
        usage=f"{PROGRAM} [STACK]\n       {PROGRAM} COMMAND ...",
        description="\n".join([__doc__ or "", "", "commands:", *listing]),
        epilog=f"With no command, view is meant. For a command's options: {PROGRAM} COMMAND --help",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"{PROGRAM} {napari_iclass.__version__}")
    return parser


def _command(name: str) -> ModuleType:
    return importlib.import_module(f"napari_iclass.commands.{name}")


def _summary(command: ModuleType) -> str:
    return (command.__doc__ or "").partition("\n")[0]
