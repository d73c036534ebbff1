"""What the guard keeps between backups: how a sample of the files looked, and each canary's digest."""

import struct
import zlib
from typing import NamedTuple

from xxhash import xxh3_64_intdigest

from scheduler.guard.appearance import Appearance

_VERSION = 1
_HEADER = struct.Struct("<BII")  # The version, the checksum of the rest, and the number of canaries.
_CANARY = struct.Struct("<QQ")
_APPEARANCE = struct.Struct("<QBB?")

path_key = xxh3_64_intdigest  # Files are also sampled in the order of their keys.


class Memory(NamedTuple):
    """Both mappings are keyed by `path_key`."""

    appearances: dict[int, Appearance]
    canaries: dict[int, int]


def encode(memory: Memory) -> bytes:
    body = b"".join(
        [_CANARY.pack(*canary) for canary in memory.canaries.items()]
        + [
            _APPEARANCE.pack(key, appearance.kind, appearance.variety, appearance.is_damaged)
            for key, appearance in memory.appearances.items()
        ]
    )
    return _HEADER.pack(_VERSION, zlib.crc32(body), len(memory.canaries)) + body


def decode(blob: bytes | None) -> Memory:
    """An empty memory for one that is missing, damaged or of another version."""
    try:
        version, checksum, canary_count = _HEADER.unpack_from(blob or b"")
        body = (blob or b"")[_HEADER.size :]
        if (version, checksum) == (_VERSION, zlib.crc32(body)):
            split = canary_count * _CANARY.size
            appearances = {key: Appearance(*fields) for key, *fields in _APPEARANCE.iter_unpack(body[split:])}
            return Memory(appearances, dict(_CANARY.iter_unpack(body[:split])))
    except struct.error:
        pass
    return Memory({}, {})
