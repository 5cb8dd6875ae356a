"""Set up napari-iclass in .venv, then run its demo or its tests.

    python scripts/bootstrap.py demo [options of napari-iclass demo]
    python scripts/bootstrap.py test [options of pytest]

On Debian and Ubuntu, missing system libraries are installed with apt-get.
Set ICLASS_SKIP_SYSTEM_PACKAGES=1 to leave the system alone.
"""

# This file keeps to the standard library and to Python 3.6 syntax, so that it can report an old Python.

import ctypes
import hashlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

OLDEST_PYTHON = (3, 11)
PIP_WITH_GROUPS = "pip>=25.1"

ROOT = Path(__file__).resolve().parent.parent
VENV = ROOT / ".venv"
PROGRAMS = VENV / ("Scripts" if os.name == "nt" else "bin")
PYTHON = PROGRAMS / ("python.exe" if os.name == "nt" else "python")
VENV_ENTRIES = {"bin", "scripts", "include", "lib", "lib64", "share", "etc", "pyvenv.cfg", "cachedir.tag"}

REQUIREMENTS = {"demo": ["-e", ".[all]"], "test": ["-e", ".[all,cluster]", "--group", "dev"]}

# Shared library or program: the Debian package that provides it.
QT_LIBRARIES = {
    "libGL.so.1": "libgl1",
    "libEGL.so.1": "libegl1",
    "libOpenGL.so.0": "libopengl0",
    "libglib-2.0.so.0": "libglib2.0-0",
    "libdbus-1.so.3": "libdbus-1-3",
    "libfontconfig.so.1": "libfontconfig1",
    "libX11-xcb.so.1": "libx11-xcb1",
    "libxkbcommon-x11.so.0": "libxkbcommon-x11-0",
    "libxcb-cursor.so.0": "libxcb-cursor0",
    "libxcb-icccm.so.4": "libxcb-icccm4",
    "libxcb-image.so.0": "libxcb-image0",
    "libxcb-keysyms.so.1": "libxcb-keysyms1",
    "libxcb-randr.so.0": "libxcb-randr0",
    "libxcb-render-util.so.0": "libxcb-render-util0",
    "libxcb-shape.so.0": "libxcb-shape0",
    "libxcb-xfixes.so.0": "libxcb-xfixes0",
    "libxcb-xkb.so.1": "libxcb-xkb1",
}
SOFTWARE_OPENGL = {"libGLX_mesa.so.0": "libglx-mesa0"}
XVFB_PROGRAMS = {"Xvfb": "xvfb", "xvfb-run": "xvfb", "xauth": "xauth"}


class SetupError(Exception):
    """A step failed. The message names the cause and the remedy."""


def announce(message: str) -> None:
    print("==> " + message, flush=True)


def succeeds(*command: "str | Path") -> bool:
    """Run a command silently, as a question."""
    try:
        return subprocess.call(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) == 0
    except OSError:
        return False


def run(*command: "str | Path", remedy: str) -> None:
    if subprocess.call(command, cwd=ROOT) != 0:
        raise SetupError(f"`{' '.join(map(str, command))}` failed; {remedy}.")


def can_load(library: str) -> bool:
    try:
        ctypes.CDLL(library)
    except OSError:
        return False
    return True


def missing_system_parts(task: str) -> "dict[str, str]":
    """The libraries and programs that `task` needs and this Linux lacks, with their Debian packages."""
    if task == "test":
        libraries, programs = {**QT_LIBRARIES, **SOFTWARE_OPENGL}, XVFB_PROGRAMS
    elif os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY"):
        libraries, programs = QT_LIBRARIES, {}
    else:
        return {}
    missing = {name: package for name, package in libraries.items() if not can_load(name)}
    missing.update({name: package for name, package in programs.items() if not shutil.which(name)})
    return missing


def install_system_parts(missing: "dict[str, str]") -> None:
    if not shutil.which("apt-get"):
        raise SetupError(
            f"This system lacks {', '.join(missing)}; install them with its package manager and run this "
            "again, or set ICLASS_SKIP_SYSTEM_PACKAGES=1 to go on without them."
        )
    packages = sorted(set(missing.values()))
    remedy = f"ask an administrator to install {' '.join(packages)}, then run this again"
    sudo = [] if os.geteuid() == 0 else ["sudo"]
    if sudo and not shutil.which("sudo"):
        raise SetupError(f"System packages are missing and there is no sudo; {remedy}.")
    announce("Installing system packages: " + " ".join(packages))
    apt = [*sudo, "env", "DEBIAN_FRONTEND=noninteractive", "apt-get", "-o", "DPkg::Lock::Timeout=120"]
    # One broken third-party source fails the update, yet the packages may still install.
    subprocess.call([*apt, "update"])
    # Debian 13 and Ubuntu 24.04 added "t64" to the names of some libraries.
    packages = [name + "t64" if apt_knows(name + "t64") else name for name in packages]
    run(*apt, "install", "--yes", "--no-install-recommends", *packages, remedy=remedy)


def apt_knows(package: str) -> bool:
    answer = subprocess.run(["apt-cache", "show", package], capture_output=True)
    return answer.returncode == 0 and bool(answer.stdout.strip())


def prepare_venv() -> None:
    """Leave a .venv with a recent Python and pip, whatever an interrupted run left there."""
    is_sound = f"import sys; sys.exit(sys.version_info < {OLDEST_PYTHON} or sys.prefix == sys.base_prefix)"
    if not succeeds(PYTHON, "-c", is_sound):
        if VENV.exists():
            names = {entry.name.lower() for entry in VENV.iterdir() if not entry.name.startswith(".")}
            if not names <= VENV_ENTRIES:
                raise SetupError(
                    f"{VENV} is unusable and holds other files; move it away and run this again."
                )
        announce(f"Creating {VENV}")
        remedy = "check that the folder is writable, or delete .venv, and run this again"
        run(sys.executable, "-m", "venv", "--clear", "--without-pip", VENV, remedy=remedy)
    if succeeds(PYTHON, "-m", "pip", "--version"):
        return
    if succeeds(PYTHON, "-m", "ensurepip") and succeeds(PYTHON, "-m", "pip", "--version"):
        return
    # Debian and Ubuntu ship Python without ensurepip, but the system's pip can stand in for it.
    outer_pip = [sys.executable, "-m", "pip", "--python", str(PYTHON)]
    remedy = "install Python's venv support (on Debian and Ubuntu, python3-venv), delete .venv and retry"
    run(*outer_pip, "install", "--ignore-installed", PIP_WITH_GROUPS, remedy=remedy)


def fingerprint(task: str) -> str:
    """Changes when the requirements, the checkout's place or the installed packages do."""
    folders = [VENV / "Lib/site-packages", *VENV.glob("lib/python*/site-packages")]
    installed = sorted(path.name for folder in folders for path in folder.glob("*.dist-info"))
    facts = repr((REQUIREMENTS[task], ROOT, installed)).encode()
    return hashlib.sha256(facts + (ROOT / "pyproject.toml").read_bytes()).hexdigest()


def install_project(task: str) -> None:
    # The stamp lets later runs start at once, and offline.
    stamp = VENV / f".installed-{task}"
    if stamp.exists() and stamp.read_text() == fingerprint(task):
        return
    announce("Installing napari-iclass and what it needs; the first time takes a few minutes")
    remedy = "see pip's message above, check the network and run this again"
    run(PYTHON, "-m", "pip", "install", "--quiet", PIP_WITH_GROUPS, remedy=remedy)
    run(PYTHON, "-m", "pip", "install", *REQUIREMENTS[task], remedy=remedy)
    stamp.write_text(fingerprint(task))


def launch(task: str, options: "list[str]") -> int:
    environment = dict(os.environ, PATH=os.pathsep.join([str(PROGRAMS), *os.get_exec_path()]))
    if task == "demo":
        return subprocess.call([str(PROGRAMS / "napari-iclass"), "demo", *options], env=environment)
    environment.setdefault("OPENBLAS_NUM_THREADS", "1")  # each core has a process of its own
    command = [str(PYTHON), "-m", "pytest", "-n", "auto", *options]
    if sys.platform == "linux" and shutil.which("xvfb-run"):
        command = ["xvfb-run", "--auto-servernum", "--server-args=-screen 0 1600x1000x24", *command]
        # On a Wayland desktop, Qt would otherwise open its windows on the real screen.
        environment.pop("WAYLAND_DISPLAY", None)
        environment["QT_QPA_PLATFORM"] = "xcb"
    return subprocess.call(command, cwd=ROOT, env=environment)


def main(arguments: "list[str]") -> int:
    if not arguments or arguments[0] not in REQUIREMENTS:
        print(__doc__)
        return 0 if arguments in (["-h"], ["--help"]) else 2
    task, *options = arguments
    try:
        if sys.version_info < OLDEST_PYTHON:
            found, needed = (".".join(map(str, v[:2])) for v in (sys.version_info, OLDEST_PYTHON))
            raise SetupError(f"This is Python {found}; run this again with Python {needed} or newer.")
        if sys.platform == "linux" and os.environ.get("ICLASS_SKIP_SYSTEM_PACKAGES") != "1":
            missing = missing_system_parts(task)
            if missing:
                install_system_parts(missing)
        prepare_venv()
        install_project(task)
        return launch(task, options)
    except (SetupError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
