"""Name what this machine lacks and how to get it. Needs only the standard library."""

import argparse
import ctypes
import os
import platform
import shlex
import shutil
import sys
import sysconfig
from collections.abc import Iterator
from pathlib import Path

type Lack = tuple[str, str]  # What is missing, and the Debian package that has it.

PICTURE_LIBRARIES = {
    "libEGL.so.1": "libegl1",
    "libEGL_mesa.so.0": "libegl-mesa0 libgl1-mesa-dri",
    "libGL.so.1": "libgl1",
}
GMSH_LIBRARIES = {
    "libGL.so.1": "libgl1",
    "libGLU.so.1": "libglu1-mesa",
    "libXcursor.so.1": "libxcursor1",
    "libXft.so.2": "libxft2",
    "libXinerama.so.1": "libxinerama1",
    "libgomp.so.1": "libgomp1",
}


def loads(library: str) -> bool:
    """Whether the shared library is installed, with all that it needs."""
    try:
        ctypes.CDLL(library)
    except OSError:
        return False
    return True


def compiler() -> Iterator[Lack]:
    """What DOLFINx lacks to compile forms."""
    command = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")[0]
    if not shutil.which(command):
        yield f"the C compiler {command}, with which DOLFINx compiles forms", "gcc libc6-dev"
    if not Path(sysconfig.get_path("include"), "Python.h").exists():
        yield (
            "Python.h, with which DOLFINx compiles forms",
            "python{}.{}-dev".format(*sys.version_info),
        )


def pictures() -> Iterator[Lack]:
    """What PyVista lacks to draw without a display."""
    other_driver = loads("libEGL.so.1") and loads("libEGL_nvidia.so.0")
    if not (other_driver or loads("libOSMesa.so.8")):
        yield from missing(PICTURE_LIBRARIES, "with which PyVista draws")


def gmsh() -> Iterator[Lack]:
    """What the Gmsh wheel lacks."""
    return missing(GMSH_LIBRARIES, "which Gmsh needs to make the tests' meshes")


def missing(libraries: dict[str, str], purpose: str) -> Iterator[Lack]:
    """Those of `libraries` that do not load."""
    return (
        (f"{name}, {purpose}", package) for name, package in libraries.items() if not loads(name)
    )


def require_platform() -> None:
    """Stop where the DOLFINx wheel does not run."""
    library, version = platform.libc_ver()
    recent = library == "glibc" and tuple(map(int, version.split(".")[:2])) >= (2, 34)
    if (platform.system(), platform.machine()) != ("Linux", "x86_64") or not recent:
        sys.exit(
            f"The DOLFINx wheel needs x86_64 Linux with glibc 2.34+, not {platform.platform()}.\n"
            "Install DOLFINx 0.11 with conda, or use the container: see docs/install.md."
        )


def main() -> None:
    """Check the needs named on the command line."""
    checks = {"compiler": compiler, "pictures": pictures, "gmsh": gmsh}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("needs", nargs="+", choices=["platform", *checks])
    parser.add_argument("--packages", action="store_true", help="only list the missing packages")
    arguments = parser.parse_args()
    if "platform" in arguments.needs:
        require_platform()
    lacks = [lack for need in arguments.needs if need in checks for lack in checks[need]()]
    packages = " ".join(dict.fromkeys(package for _, package in lacks))
    if arguments.packages:
        print(packages)
    elif lacks:
        listed = "".join(f"  {what}\n" for what, _ in lacks)
        sys.exit(f"Missing:\n{listed}On Debian or Ubuntu: sudo apt-get install {packages}")


if __name__ == "__main__":
    main()
