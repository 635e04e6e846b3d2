"""Running one measurement in a process of its own, with one BLAS thread for each rank."""

import json
import os
import resource
import shutil
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

_MARK = "RESULT "
_ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_CPU_CLOCK = os.environ.get("BENCHMARK_CLOCK") == "cpu"
# On a busy machine, a rank of MPICH that spins while it waits would count that as work.
_WAITING = {"MPIR_CVAR_ENABLE_HEAVY_YIELD": "1"} if _CPU_CLOCK else {}


def measure(script: str, *arguments: object, ranks: int = 1) -> dict[str, Any]:
    """What a script of this folder passes to `publish`."""
    command = [sys.executable, str(Path(__file__).with_name(script)), *map(str, arguments)]
    if ranks > 1:
        folders = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
        command = [shutil.which("mpirun", path=folders) or "mpirun", "-n", str(ranks), *command]
    done = subprocess.run(
        command,
        env=os.environ | _ONE_THREAD | _WAITING,
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
    )
    if done.returncode:
        raise SystemExit(f"{' '.join(command)} failed:\n{done.stdout}{done.stderr}")
    (line,) = (line for line in done.stdout.splitlines() if line.startswith(_MARK))
    return json.loads(line.removeprefix(_MARK))


def publish(**result: Any) -> None:
    """Hand a result to `measure`."""
    print(_MARK + json.dumps(result), flush=True)


def clock() -> float:
    """Seconds on the wall; or of this process's CPU time, if BENCHMARK_CLOCK is "cpu"."""
    return time.process_time() if _CPU_CLOCK else time.perf_counter()


def peak_memory() -> int:
    """The most bytes this process has held."""
    return 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
