"""Patterns for rsync's filter rules."""

import re


def literal_pattern(path: bytes, suffix: bytes = b"") -> bytes:
    """A filter pattern for exactly this path. Backslashes count only in a pattern with wildcards."""
    has_wildcards = re.search(rb"[*?\[]", path + suffix)
    return (re.sub(rb"[*?\[\\]", rb"\\\g<0>", path) if has_wildcards else path) + suffix
