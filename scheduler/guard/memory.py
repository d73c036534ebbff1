"""What the guard keeps between backups: how a sample of the files looked, and each canary's digest."""

import struct
import zlib
from typing import NamedTuple

from xxhash import xxh3_64_intdigest

from scheduler.guard.looks import Look

_VERSION = 1
_HEADER = struct.Struct("<BII")  # Version, checksum of the rest, number of canaries.
_CANARY = struct.Struct("<QQ")
_LOOK = struct.Struct("<QBB?")

path_key = xxh3_64_intdigest  # Also the order in which files are sampled.


class Memory(NamedTuple):
    looks: dict[int, Look]  # Both by `path_key`.
    canaries: dict[int, int]


def encode(memory: Memory) -> bytes:
    body = b"".join(
        [_CANARY.pack(*canary) for canary in memory.canaries.items()]
        + [_LOOK.pack(key, look.kind, look.variety, look.is_damaged) for key, look in memory.looks.items()]
    )
    return _HEADER.pack(_VERSION, zlib.crc32(body), len(memory.canaries)) + body


def decode(blob: bytes | None) -> Memory:
    """An empty memory for one that is missing, damaged or of another version."""
    try:
        version, checksum, canary_count = _HEADER.unpack_from(blob or b"")
        body = (blob or b"")[_HEADER.size :]
        if (version, checksum) == (_VERSION, zlib.crc32(body)):
            split = canary_count * _CANARY.size
            looks = {key: Look(*fields) for key, *fields in _LOOK.iter_unpack(body[split:])}
            return Memory(looks, dict(_CANARY.iter_unpack(body[:split])))
    except struct.error:
        pass
    return Memory({}, {})
