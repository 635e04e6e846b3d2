"""A hook for MkDocs, which makes the README the home page of the site."""

from pathlib import Path
from typing import Any

from mkdocs.structure.files import File

CHECKOUT = Path(__file__).parents[1]


def on_files(files: Any, config: Any) -> None:
    """Add the README, and the files beside it that it links to."""
    readme = (CHECKOUT / "README.md").read_text(encoding="utf-8")
    files.append(File.generated(config, "index.md", content=readme.replace("](docs/", "](")))
    for name in ("LICENSE", "CITATION.cff"):
        files.append(File.generated(config, name, abs_src_path=str(CHECKOUT / name)))
