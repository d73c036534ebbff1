"""The manifest: a header, then every directory, as length-prefixed frames in one zstd stream."""

import hashlib
import io
import itertools
import json
import operator
import stat
import struct
from collections.abc import Callable, Collection, Iterator
from typing import BinaryIO

import msgspec
import zstandard
from msgspec import Struct, field
from xxhash import xxh3_64_intdigest

from scheduler.formats.attributes import DIGEST_BYTES, UNKNOWN_ATTRIBUTES
from scheduler.formats.listing import COPY_ID, HASH_BYTES, STAT, Directory, Listing, Stat
from scheduler.formats.marker import Count, Damaged, FilesystemFeatures, Identity, NewerFormat, Stamp

FORMAT = 2
MANIFEST_NAME = "manifest.zst"

_LENGTH = struct.Struct("<I")
_MAX_FRAME_BYTES = 1 << 30
_FRAMES_AT_ONCE = 200
_BUFFER_BYTES = 1 << 17
_MALFORMED = (ValueError, KeyError, TypeError, RecursionError, msgspec.MsgspecError)


class Header(Struct, frozen=True):
    """Enough to write a lost marker again."""

    identity: Identity
    stamp: Stamp
    keeps: FilesystemFeatures
    sources: tuple[str, ...]
    mounts: tuple[str, ...]  # Other filesystems that were mounted at or below a source.
    entries: Count
    files: Count
    size: Count
    sparse: bool  # Whether any file has holes.
    users: dict[str, int] = field(default_factory=dict)  # The owners of local sources' files, by name.
    groups: dict[str, int] = field(default_factory=dict)
    pulled: tuple[str, ...] = ()  # The sources on other machines, to which those names do not apply.


class _Names(Struct, array_like=True, gc=False):
    """The first fields of a Directory."""

    path: bytes
    names: bytes


def write_manifest(file: BinaryIO, header: Header, listing: Listing) -> None:
    encode = msgspec.msgpack.Encoder().encode
    compressor = zstandard.ZstdCompressor(level=1, write_checksum=True)
    with compressor.stream_writer(file, closefd=False) as stream:
        frames = itertools.chain(
            [json.dumps({"format": FORMAT, **msgspec.to_builtins(header)}).encode()],
            map(encode, listing.directories.values()),
        )
        while batch := list(itertools.islice(frames, _FRAMES_AT_ONCE)):
            stream.write(b"".join([_LENGTH.pack(len(frame)) + frame for frame in batch]))


def sha256_of(path: str) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


class Manifest:
    """A manifest file on this machine. Its directories are read on demand, one at a time."""

    def __init__(self, path: str) -> None:
        self.path = path
        try:
            fields = json.loads(next(self._frames(), b""))
            if fields["format"] > FORMAT:
                raise NewerFormat("the manifest", fields["format"], FORMAT)
            self.header = msgspec.convert(fields, Header)
            self._is_format_1 = fields["format"] == 1
        except _MALFORMED as error:
            raise Damaged("the manifest's header is not readable") from error

    def directories(self) -> Iterator[Directory]:
        """Parents first. Only for a manifest that has passed `checked_directories` before."""
        decode = msgspec.msgpack.Decoder(Directory).decode
        frames, entries = self._frames(), 0
        next(frames)
        upgrade = _Format1Upgrade(self.header.stamp.serial) if self._is_format_1 else None
        for frame in frames:
            try:
                directory = decode(frame)
            except _MALFORMED as error:
                raise Damaged("the manifest is not readable") from error
            count = directory.names.count(0) + bool(directory.names)
            if (len(directory.stats), len(directory.hashes)) != (count * STAT.size, count * HASH_BYTES):
                raise Damaged("the manifest's columns differ in length")
            if upgrade:
                upgrade.add_columns(directory)
            has_all_digests = not directory.attributes or len(directory.attributes) == count * DIGEST_BYTES
            if len(directory.copy_ids) != count * COPY_ID.size or not has_all_digests:
                raise Damaged("the manifest's columns differ in length")
            entries += count
            yield directory
        if entries != self.header.entries:
            raise Damaged("the manifest is cut short")

    def directories_where(self, is_wanted: Callable[[bytes, bytes], object]) -> Iterator[Directory]:
        """Those that are wanted for their path and their joined names. The others are hardly decoded.

        Only for a manifest that has passed `checked_directories` before.
        """
        if self._is_format_1:
            yield from (one for one in self.directories() if is_wanted(one.path, one.names))
            return
        decode_names = msgspec.msgpack.Decoder(_Names).decode
        for frame in itertools.islice(self._frames(), 1, None):
            if is_wanted((found := decode_names(frame)).path, found.names):
                yield msgspec.msgpack.decode(frame, type=Directory)

    def part(self, paths: Collection[bytes]) -> Listing:
        """Just these directories. The file is not read if none is asked for."""
        return Listing(self.directories_where(lambda path, _: path in paths) if paths else ())

    def checked_directories(self) -> Iterator[Directory]:
        """Proven, as they come, to form a tree in which no path leads outside or through a symlink."""
        expected = {b""}
        for directory in self.directories():
            _check_names(directory)
            if directory.path not in expected:
                raise Damaged("the manifest lists a directory that its parent does not")
            expected.remove(directory.path)
            for name, row in zip(directory.name_list(), STAT.iter_unpack(directory.stats), strict=True):
                if stat.S_ISDIR(row[0]):
                    expected.add(directory.path + b"/" + name)
                elif stat.S_ISLNK(row[0]) and b"\0" in ((directory.targets or {}).get(name) or b"\0"):
                    raise Damaged("the manifest lists a symlink without a target")
            yield directory
        if expected:
            raise Damaged("the manifest lacks a directory")

    def load(self) -> Listing:
        return Listing(self.checked_directories())

    def _frames(self) -> Iterator[bytes]:
        with open(self.path, "rb") as file, zstandard.ZstdDecompressor().stream_reader(file) as stream:
            read = io.BufferedReader(stream, _BUFFER_BYTES).read
            try:
                while prefix := read(_LENGTH.size):
                    (length,) = _LENGTH.unpack(prefix)
                    if length > _MAX_FRAME_BYTES:
                        raise Damaged("the manifest has an oversized frame")
                    yield read(length)
            except (zstandard.ZstdError, struct.error) as error:
                raise Damaged("the manifest is not readable") from error


class _Format1Upgrade:
    """Gives the entries of a format 1 manifest their copy ids, the same ones at every reading."""

    def __init__(self, serial: int) -> None:
        self._ids = itertools.count(xxh3_64_intdigest(b"%d" % serial) >> 1 | 1)
        self._linked: dict[Stat, int] = {}

    def add_columns(self, directory: Directory) -> None:
        rows = map(Stat._make, STAT.iter_unpack(directory.stats))
        directory.copy_ids = bytearray().join(COPY_ID.pack(self._id_for(row)) for row in rows)
        directory.attributes = bytearray(UNKNOWN_ATTRIBUTES * directory.count)

    def _id_for(self, row: Stat) -> int:
        if row.is_directory:
            return 0
        return self._linked.setdefault(row, next(self._ids)) if row.links > 1 else next(self._ids)


def _check_names(directory: Directory) -> None:
    names = directory.name_list()
    is_sorted = all(map(operator.lt, names, names[1:]))
    if not is_sorted or b"/" in directory.names or not {b"", b".", b".."}.isdisjoint(names):
        raise Damaged("the manifest holds a name that no directory can hold")
