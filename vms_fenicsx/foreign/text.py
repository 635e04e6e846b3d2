"""Text files as users save them."""

import codecs
import gzip
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

# UTF-32 comes first, as its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
GZIP_MARK = b"\x1f\x8b"


def marked_encoding(head: bytes) -> str:
    """The encoding that the start of a file shows, or "" if it shows none."""
    for mark, name in _MARKS.items():
        if head.startswith(mark):
            return name
    zeros = [byte == 0 for byte in head[:4]]
    if zeros in ([False, True, False, True], [True, False, True, False]):
        return "utf-16-be" if zeros[0] else "utf-16-le"
    return ""


def read_text(path: Path) -> str:
    """The text of a file, with plain line ends. What is not Unicode counts as Windows-1252."""
    data = path.read_bytes()
    if data.startswith(GZIP_MARK):
        data = gzip.decompress(data)
    encoding = marked_encoding(data) or "utf-8"
    text = data.decode(encoding, "surrogateescape" if encoding.startswith("utf-8") else "strict")
    text = re.sub("[\udc80-\udcff]+", _as_windows_1252, text)
    for end in ("\r\r\n", "\r\n", "\r"):
        text = text.replace(end, "\n")
    return text.lstrip("\ufeff").rstrip("\x1a")


def _as_windows_1252(stray: re.Match[str]) -> str:
    return stray[0].encode(errors="surrogateescape").decode("cp1252", errors="replace")


@contextmanager
def scratch_copy(content: str | bytes, name: str) -> Iterator[str]:
    """The path of a file that holds `content`, alone in its folder."""
    with TemporaryDirectory() as folder:
        path = Path(folder) / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        yield str(path)
