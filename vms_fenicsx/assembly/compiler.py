"""FFCx's compilation of forms, with progress, and a way round a broken cache."""

import atexit
import logging
import os
import shlex
import shutil
import sysconfig
import tempfile
import time
from collections.abc import Mapping
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

from mpi4py import MPI

import ufl
from dolfinx import fem, jit

from vms_fenicsx.exceptions import InputError
from vms_fenicsx.parallel import anywhere, on_root, together
from vms_fenicsx.progress import progress

# FFCx would round table entries that lie within 1e-6 of zero or one.
_EXACT_TABLES = {"table_rtol": 1e-12, "table_atol": 1e-12}
_ABANDONED_SECONDS = 900
_log = logging.getLogger(__name__)


class CompileError(InputError):
    """DOLFINx could not compile a form. Raised on every rank."""


class Compiler:
    """`dolfinx.fem.form` with a user's `jit_options` and `form_compiler_options`."""

    def __init__(
        self,
        comm: MPI.Comm,
        jit_options: Mapping[str, Any] | None = None,
        form_compiler_options: Mapping[str, Any] | None = None,
    ) -> None:
        # Some builds of Python turn on warnings, of which FFCx's code draws hundreds.
        quiet = {"cffi_extra_compile_args": [*jit.get_options()["cffi_extra_compile_args"], "-w"]}
        self._comm, self._jit_options = comm, quiet | dict(jit_options or {})
        self._ffcx_options = _EXACT_TABLES | dict(form_compiler_options or {})

    def is_missing(self) -> bool:
        """Whether any rank lacks the C compiler that FFCx would call. Collective."""
        command = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")
        return anywhere(self._comm, not shutil.which(command[0]))

    def __call__(self, form: ufl.Form) -> list[fem.Form]:
        """Compiled forms whose sum is `form`: one, unless its measures differ. Collective.

        Raises:
            CompileError: With FFCx's or the C compiler's reason.
        """
        compiled = []
        for part in _compilable_parts(form):
            try:
                with progress(self._comm, "Compiling the forms with FFCx, for this and later runs"):
                    self._jit_options = self._comm.bcast(
                        on_root(self._comm, partial(self._fill_cache, part))
                    )
                with together(self._comm):
                    compiled.append(self._form(part, self._jit_options))
            except Exception as error:
                reason = str(error).strip().partition("\n")[0]
                raise CompileError(f"{type(error).__name__}: {reason:.300}") from error
        return compiled

    def _fill_cache(self, form: ufl.Form) -> dict[str, Any]:
        """Compile on this rank, and return the `jit_options` with which that worked."""
        folder = jit.get_options(self._jit_options)["cache_dir"]
        _clear_abandoned(folder)
        try:
            self._form(form, self._jit_options)
        except (OSError, ImportError) as error:  # A lock that never clears is a TimeoutError.
            options = self._jit_options | {"cache_dir": _spare_cache()}
            self._form(form, options)
            _log.warning(
                "The cache of compiled forms in %s is unwritable, damaged or locked by another "
                "run (%s), so this run compiles in a temporary folder. Delete that cache, or "
                'choose another with XDG_CACHE_HOME or jit_options={"cache_dir": ...}.',
                folder,
                getattr(error, "strerror", None) or type(error).__name__,
            )
            return options
        return self._jit_options

    def _form(self, form: ufl.Form, jit_options: dict[str, Any]) -> fem.Form:
        handlers = logging.root.handlers  # A failed compilation would leave FFCx's in their place.
        try:
            return fem.form(
                form,
                jit_options=jit_options,
                form_compiler_options=dict(self._ffcx_options),
                jit_comm=MPI.COMM_SELF,
            )
        finally:
            logging.root.handlers = handlers


def _compilable_parts(form: ufl.Form) -> list[ufl.Form]:
    """Forms that each have one set of tags and one rule for each kind of integral.

    DOLFINx allows only one set of tags. FFCx 0.11 allows several rules, but returns a wrong matrix
    if one of them has a single point.
    """
    seen: dict[tuple[str, str], list[object]] = {}
    parts: dict[tuple[int, int], list[ufl.Integral]] = {}

    def place(kind: str, what: str, value: object) -> int:
        known = seen.setdefault((kind, what), [])
        known += [value] * (value not in known)
        return known.index(value)

    for integral in form.integrals():
        kind, tags = integral.integral_type(), 0
        if integral.subdomain_id() == "everywhere":
            integral = integral.reconstruct(subdomain_data=None)
        else:
            tags = place(kind, "tags", id(integral.subdomain_data()))
        rule = place(kind, "rule", repr(sorted(integral.metadata().items())))
        parts.setdefault((tags, rule), []).append(integral)
    return [ufl.Form(integrals) for integrals in parts.values()]


def _clear_abandoned(folder: Path) -> None:
    """Remove the sources of killed compilations, which FFCx would take for locks and wait on."""
    with suppress(OSError):
        names = set(os.listdir(folder))
        for name in names:
            unfinished = name.endswith(".c") and f"{name}.cached" not in names
            if unfinished and name.startswith("libffcx_"):
                path = folder / name
                if time.time() - path.stat().st_mtime > _ABANDONED_SECONDS:
                    path.unlink()


@cache
def _spare_cache() -> str:
    folder = tempfile.mkdtemp(prefix="vms_fenicsx-forms-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder
