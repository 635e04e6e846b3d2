"""Users' text in a picture: never markup, and in a font that has its letters."""

import logging
import unicodedata
from contextlib import suppress
from functools import cache

from matplotlib import font_manager
from matplotlib.text import Text

_USUAL = "DejaVu Sans"  # It comes with Matplotlib, and has Latin, Greek and Cyrillic.

_log = logging.getLogger(__name__)


def write(artist: Text, text: str) -> Text:
    """Give `artist` this text. A letter that no installed font has becomes "?", with a note."""
    families = {letter: _family_with(letter) for letter in dict.fromkeys(text) if letter != "\n"}
    if missing := "".join(letter for letter, family in families.items() if family is None):
        _log.warning(
            "No installed font has %r, so the picture shows ? instead. Install one, such as "
            "fonts-noto-cjk or fonts-noto-core on Debian or Ubuntu.",
            missing,
        )
    artist.set(
        text="".join("?" if letter in missing else letter for letter in text),
        fontfamily=list(dict.fromkeys([_USUAL, *filter(None, families.values())])),
        parse_math=False,
        usetex=False,
    )
    return artist


@cache
def _family_with(letter: str) -> str | None:
    usual = font_manager.get_font(font_manager.findfont(_USUAL))
    if usual.get_char_index(ord(letter)) or unicodedata.category(letter) == "Cf":
        return _USUAL
    for path in _installed():
        with suppress(OSError, RuntimeError):  # Matplotlib cannot use every font.
            font = font_manager.get_font(path)
            if font.get_char_index(ord(letter)):
                font_manager.fontManager.addfont(path)
                return font.family_name
    return None


@cache
def _installed() -> list[str]:
    """Upright fonts first. Matplotlib's own list misses those installed since it was made."""
    unusual = ("bold", "italic", "oblique", "serif", "mono")
    paths = font_manager.findSystemFonts()
    return sorted(paths, key=lambda path: (sum(word in path.lower() for word in unusual), path))
