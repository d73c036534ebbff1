"""Writes text as YAML that reads back as exactly that text."""

import os
import re
from base64 import b64encode


def yaml_scalar(text: str) -> str:
    if re.fullmatch(r"/[A-Za-z0-9_./-]*|[A-Za-z]+[0-9_.-][A-Za-z0-9_.-]*", text):
        return text
    if re.search("[\ud800-\udfff\ufffd]", text):
        return f"!!binary {b64encode(os.fsencode(text)).decode()}"  # YAML text cannot hold stray bytes.
    return f'"{"".join(map(_escaped, text))}"'


def _escaped(character: str) -> str:
    if character in '"\\':
        return f"\\{character}"
    return character if character.isprintable() else character.encode("unicode_escape").decode()
