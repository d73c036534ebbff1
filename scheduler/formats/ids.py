"""A backup's id. It follows from the serial alone, so it is unique in the job and is never used again."""

import re

_ALPHABET = "0123456789abcdefghjkmnpqrstvwxyz"  # It has no i, l, o or u, which are easily misread.
_SCATTER = 0x278DDE6D  # An odd factor keeps ids apart, and a typing slip from naming the next backup.


def id_of(serial: int) -> str:
    """Six characters. Format 1 counted in milliseconds, so its backups mostly need two more."""
    seconds, milliseconds = divmod(serial, 1000)
    return _spell(seconds * _SCATTER, 6) + (_spell(milliseconds, 2) if milliseconds else "")


def next_serial(last: int, started: float) -> int:
    """It follows the clock where it can, so that the order also holds with a device that was forgotten."""
    return 1000 * max(int(started), last // 1000 + 1)


def looks_like_id(text: str) -> bool:
    return re.fullmatch(f"[{_ALPHABET}]{{6}}([{_ALPHABET}]{{2}})?", text) is not None


def _spell(number: int, length: int) -> str:
    return "".join(_ALPHABET[number >> 5 * place & 31] for place in reversed(range(length)))
