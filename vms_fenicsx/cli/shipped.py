"""The files of `demos/` that the commands use."""

from pathlib import Path

_PACKAGE = Path(__file__).parents[1]

# A wheel holds them in the package, a checkout beside it.
DEMOS = _PACKAGE / "demos" if (_PACKAGE / "demos").is_dir() else _PACKAGE.parent / "demos"
