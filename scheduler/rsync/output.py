"""How rsync writes names and facts on its standard output."""

import re

# With this option, rsync says which version of the protocol the far end speaks.
TELL_PROTOCOL = "--debug=proto"

_ESCAPE = re.compile(rb"\\#([0-3][0-7]{2})")
_PROTOCOL = re.compile(rb"\(Client\) Protocol versions: remote=([0-9]+)")


def unescape(name: bytes) -> bytes:
    return _ESCAPE.sub(lambda match: bytes([int(match[1], 8)]), name) if b"\\#" in name else name


def protocol_in(lines: list[bytes]) -> int:
    """Zero if rsync did not get so far."""
    return next((int(match[1]) for match in map(_PROTOCOL.match, lines) if match), 0)
