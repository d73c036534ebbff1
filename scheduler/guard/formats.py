"""What is known about file types: signatures, extensions and quick tests of structure."""

import re
import zlib
from collections.abc import Sequence


def _words(text: bytes) -> frozenset[bytes]:
    return frozenset(text.split())


TEXT_EXTENSIONS = _words(
    b"""asm bash bat bib c cc cfg cjs cmake conf cpp cs css csv cxx diff eml go h hpp hs htm html ics ini
    ipynb java js json jsx kt less log lua m4 markdown md mjs patch pem php pl pm po pod properties ps1 py
    pyi r rb rs rst rtf scala scss sh sql srt svg swift tcl tex toml ts tsv tsx txt vcf vue xml yaml yml"""
)
# Files with these extensions start with one of the signatures below.
SIGNED_EXTENSIONS = _words(
    b"""7z a apk avi avif bmp bz2 class cr2 cr3 deb dll dng doc docx epub exe flac gif gz heic jar jpeg jpg
    lz4 m4a mkv mo mov mp3 mp4 nef npy npz o odg odp ods odt ogg opus otf parquet pdf png ppt pptx psd pst
    pyc rar rpm so sqlite sqlite3 tgz tif tiff ttf wasm wav webm webp whl woff woff2 xls xlsx xz zip zst"""
)

_GZIP = b"\x1f\x8b\x08"
_PNG = b"\x89PNG\r\n\x1a\n"
_JPEG = b"\xff\xd8\xff"
_ZIP = b"PK\x03\x04"
_ZLIB = (b"\x78\x01", b"\x78\x5e", b"\x78\x9c", b"\x78\xda")
_SIGNATURES = (
    *(_GZIP, _ZIP, *_ZLIB, b"PK\x05\x06", b"BZh", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd", b"\x04\x22\x4d\x18"),
    *(b"7z\xbc\xaf", b"Rar!", b"!<arch>", b"\xed\xab\xee\xdb", b"PACK"),
    *(_PNG, _JPEG, b"GIF8", b"II*\0", b"MM\0*", b"BM", b"8BPS", b"RIFF"),
    *(b"ID3", b"\xff\xfb", b"\xff\xf3", b"fLaC", b"OggS", b"\x1a\x45\xdf\xa3"),
    *(b"%PDF", b"\xd0\xcf\x11\xe0", b"!BDN", b"SQLite format 3", b"PAR1", b"\x93NUMPY", b"TZif"),
    *(b"\x7fELF", b"MZ", b"\xca\xfe\xba\xbe", b"\xcf\xfa\xed\xfe", b"\0asm"),
    *(b"\xde\x12\x04\x95", b"\x95\x04\x12\xde", b"\0\1\0\0", b"OTTO", b"wOFF", b"wOF2"),
    *(b"\xff\xfe", b"\xfe\xff"),  # These mark text in UTF-16.
)
_VIDEO_BOXES = (b"ftyp", b"moov", b"mdat", b"wide")
_MOST_INFLATED = 128 * 1024


def has_signature(head: bytes) -> bool:
    is_python_bytecode = head[1:4] in (b"\r\r\n", b"\x0e\r\n", b"\x0f\r\n")
    return head.startswith(_SIGNATURES) or head[4:8] in _VIDEO_BOXES or is_python_bytecode


def is_damaged(head: bytes, windows: Sequence[bytes]) -> bool:
    """Whether what was read breaks the rules of a format that looks like noise even when sound.

    Unusual but valid files can fail too, so only a change of this answer is evidence.
    """
    if head.startswith((_GZIP, *_ZLIB)):
        return not _inflates(head, wbits=47)  # 47 tells zlib to take either header.
    if head.startswith(_PNG):
        return _has_bad_chunk(head)
    if head.startswith(_JPEG):
        return _has_stray_markers(windows or [head.rpartition(b"\xff\xda\0")[2]])
    if head.startswith(_ZIP):
        return _has_bad_member(head)
    return False


def _inflates(data: bytes, wbits: int) -> bool:
    try:
        zlib.decompressobj(wbits).decompress(data, _MOST_INFLATED)
    except zlib.error:
        return False
    return True


def _has_bad_chunk(png: bytes) -> bool:
    start = len(_PNG)
    has_pixels = False
    while start + 12 <= len(png) and (kind := png[start + 4 : start + 8]) != b"IEND":
        end = start + 8 + int.from_bytes(png[start : start + 4])
        if not kind.isalpha():
            return True
        if end + 4 > len(png):  # Its checksum is out of reach.
            return kind == b"IDAT" and not has_pixels and not _inflates(png[start + 8 :], wbits=15)
        has_pixels |= kind == b"IDAT"
        if zlib.crc32(png[start + 4 : end]) != int.from_bytes(png[end : end + 4]):
            return True
        start = end + 4
    return False


def _has_stray_markers(scans: Sequence[bytes]) -> bool:
    """In JPEG image data, FF is followed by 00 or by a marker, and those start at C0."""
    return sum(len(re.findall(rb"\xff[\x01-\xbf]", scan)) for scan in scans) >= 2


def _has_bad_member(archive: bytes) -> bool:
    start = 0
    while archive.startswith(_ZIP, start) and start + 30 <= len(archive):
        header = archive[start : start + 30]
        size = int.from_bytes(header[18:22], "little")
        start += 30 + int.from_bytes(header[26:28], "little") + int.from_bytes(header[28:30], "little")
        is_plain_deflate = header[8] == 8 and not header[6] & 1
        if is_plain_deflate and not _inflates(archive[start:], wbits=-15):
            return True
        if header[6] & 8:
            return False  # The size comes after the data, so the next member cannot be found.
        start += size
    return start + 4 <= len(archive) and not archive.startswith(b"PK", start)
