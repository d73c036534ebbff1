"""What a file looks like, from at most 16 KiB of it, and whether a change of appearance means scrambling."""

import os
from typing import NamedTuple

from scheduler.guard import formats
from scheduler.guard.changes import FileChange
from scheduler.guard.reading import open_regular

# The kinds are stored in the guard's memory: keep their numbers.
EMPTY, TEXT, SIGNED, DATA, NOISE, BLANK, BASE64 = range(7)

_HEAD_BYTES = 8192
_WINDOW_BYTES = 1024
# The places are uneven, so that stripes of any period are unlikely to miss them all.
_WINDOW_PLACES = (0.047, 0.151, 0.293, 0.389, 0.541, 0.677, 0.787, 0.953)
_BLOCK_BYTES = 256
_ALL_BYTES = bytes(range(256))
_TEXT_BYTES = bytes([*range(7, 14), 27, *range(32, 127), *range(128, 256)])
_BASE64_BYTES = bytes(byte for byte in range(128) if chr(byte).isalnum()) + b"+/-_=\r\n"

_VARIETY_RISE = 15
_HIGH_VARIETY = 80
LONGEST_FOOTER = 4096  # Ransomware appends a key or a tag, but does not shrink a file.


class Appearance(NamedTuple):
    kind: int
    variety: int = 0  # Distinct byte values per 256 bytes: about 35 in prose, 162 in noise.
    is_damaged: bool = False  # It has a signature, but breaks that format's rules.
    is_garbled: bool = False  # It holds bytes that suit neither text nor zero-padded records.


def read_appearance(path: bytes, scanned: FileChange | None = None) -> Appearance | None:
    """None if the file cannot be read, or is no longer as it was `scanned`."""
    try:
        with open_regular(path) as (descriptor, status):
            size = status.st_size
            if scanned and (size, status.st_mtime_ns) != (scanned.size, scanned.mtime_ns):
                return None
            if size <= 2 * _HEAD_BYTES:
                return _describe(os.pread(descriptor, size, 0), [])
            room = size - _HEAD_BYTES - _WINDOW_BYTES
            offsets = [_HEAD_BYTES + int(room * place) for place in _WINDOW_PLACES]
            windows = [os.pread(descriptor, _WINDOW_BYTES, offset) for offset in offsets]
            return _describe(os.pread(descriptor, _HEAD_BYTES, 0), windows)
    except OSError:
        return None


def _describe(head: bytes, windows: list[bytes]) -> Appearance:
    if not head:
        return Appearance(EMPTY)
    sample = b"".join((head, *windows))
    odd = sample.translate(None, _TEXT_BYTES)
    zeros = odd.count(0)
    if not zeros and _distinct(odd) < 2:
        return Appearance(BASE64 if _is_base64(sample) else TEXT)
    blocks = [sample[at : at + _BLOCK_BYTES] for at in range(0, max(len(sample) - 255, 1), _BLOCK_BYTES)]
    variety = min(255, sum(map(_distinct, blocks)) // len(blocks))
    if formats.has_signature(head):
        return Appearance(SIGNED, variety, is_damaged=formats.is_damaged(head, windows))
    kind = BLANK if zeros == len(sample) else NOISE if _is_noise(blocks[0]) else DATA
    return Appearance(kind, variety, is_garbled=zeros <= len(odd) // 3 and not sample.isascii())


def _distinct(block: bytes) -> int:
    return 256 - len(_ALL_BYTES.translate(None, block))  # Several times faster than a set.


def _is_noise(block: bytes) -> bool:
    expected = 256 * (1 - (255 / 256) ** len(block))
    return len(block) >= 64 and _distinct(block) >= 0.88 * expected


def _is_base64(text: bytes) -> bool:
    """Leaves room for a few words, such as the lines that open and close a PGP message."""
    return len(text) >= 128 and len(text.translate(None, _BASE64_BYTES)) <= 8 and _distinct(text) >= 50


def was_scrambled(before: Appearance, now: Appearance, growth: int) -> bool:
    """Judges a file whose earlier appearance is remembered, and that has grown by `growth` bytes."""
    if now.kind in (EMPTY, TEXT) or before.kind in (EMPTY, NOISE, BLANK):
        return False
    if now.kind == BASE64:
        return before.kind != BASE64
    if before.kind in (TEXT, BASE64):
        return now.is_garbled or now.kind in (NOISE, BLANK)
    if before.kind == SIGNED and (now.kind != SIGNED or (now.is_damaged and not before.is_damaged)):
        return True
    return now.kind == NOISE or (
        0 <= growth <= LONGEST_FOOTER and now.variety >= max(_HIGH_VARIETY, before.variety + _VARIETY_RISE)
    )


def belies_extension(extension: bytes, now: Appearance) -> bool:
    """Judges a file of which only the earlier name is known."""
    is_known = extension in formats.TEXT_EXTENSIONS or extension in formats.SIGNED_EXTENSIONS
    return is_known and (now.is_garbled or now.kind == NOISE)
