"""Paths and remote locations, in the forms that rsync takes."""

import os
import re

from scheduler.config.model import Location
from scheduler.config.problems import BadValue, quoted

_LONGEST_PATH = 4095
_LOGIN = r"(?:(?P<user>[^/:\[\]]*)@)?(?P<host>\[[^\]/]*\]|[^/:@\[\]]*)"
_FORMS = "write /path, user@host:path, host::module/path or rsync://host/module/path"


def parse_location(text: str, base_dir: str) -> Location:
    """As for rsync, a colon before the first slash makes it remote. Raises ValueError with the cause."""
    _check_text(text)
    if scheme := re.match(r"([A-Za-z][A-Za-z0-9+.-]*)://", text):
        if scheme[1].lower() != "rsync":
            raise BadValue(f"{scheme[1]}:// locations are not supported", _FORMS)
        return _parse_url(text[scheme.end() :])
    if ":" not in text.partition("/")[0]:
        return Location("local", parse_path(text, base_dir))
    if re.match(r"[A-Za-z]:\\|[A-Z]:/", text):
        raise BadValue(f"{quoted(text)} is a Windows path", "write the path at which the disk is mounted")
    match = re.fullmatch(rf"{_LOGIN}:(?P<daemon>:?)(?P<path>.*)", text, re.DOTALL)
    if not match:
        raise BadValue(f"cannot tell the host from the path in {quoted(text)}", _FORMS)
    user, host = _parse_login(match)
    if match["daemon"]:
        return Location("daemon", _module_path(match["path"]), host, user)
    return Location("ssh", _ssh_path(match["path"]), host, user)


def parse_path(text: str, base_dir: str) -> str:
    """An absolute, normalised local path, with `~` expanded. Touches no disk."""
    _check_text(text)
    if re.match(r"\$[A-Za-z_{(]|%\w+%", text):
        raise BadValue(f"variables are not expanded in {quoted(text)}", "write the path in full, or use ~")
    if text != text.lstrip():
        raise BadValue(f"{quoted(text)} starts with a space", "remove it, or put ./ before it")
    if re.match(r"[A-Za-z]:\\|\\\\", text):
        raise BadValue(f"{quoted(text)} is a Windows path", "write the path at which the disk is mounted")
    expanded = os.path.expanduser(text)
    if expanded.startswith("~"):
        raise BadValue(f"no home directory is known for {quoted(text)}", "write the path in full")
    return "/" + os.path.normpath(os.path.join(base_dir, expanded)).lstrip("/")


def is_within(path: str, directory: str) -> bool:
    """Whether a normalised path is the directory or lies below it."""
    return path == directory or path.startswith(directory.rstrip("/") + "/")


def _check_text(text: str) -> None:
    if not text.strip():
        raise BadValue("the path is empty")
    if "\0" in text:
        raise BadValue("a path cannot hold a NUL character")
    try:
        length = len(os.fsencode(text))
    except UnicodeEncodeError:
        raise BadValue(f"this locale cannot encode {quoted(text)}", "use a UTF-8 locale") from None
    if length > _LONGEST_PATH:
        raise BadValue(f"the path is longer than {_LONGEST_PATH:,} bytes")


def _parse_url(address: str) -> Location:
    if re.match(r"[^/@]*:[^/]*@", address):
        raise BadValue("the URL holds a password", "put it in a file, and name that as password_file")
    match = re.fullmatch(rf"{_LOGIN}(?::(?P<port>[0-9]{{1,5}}))?(?P<path>/.*|)", address, re.DOTALL)
    if not match or not 1 <= int(match["port"] or 1) <= 65535:
        raise BadValue("expected rsync://user@host:port/module/path, with a port from 1 to 65535")
    user, host = _parse_login(match)
    return Location("daemon", _module_path(match["path"]), host, user, int(match["port"] or 0) or None)


def _parse_login(match: re.Match[str]) -> tuple[str | None, str]:
    user = match["user"]
    host = match["host"]
    # ssh would take a leading dash for an option.
    if user is not None and not re.fullmatch(r"[\w.][\w.@+$-]*", user):
        raise BadValue(f"{quoted(user)} is not a user name", "it cannot start with - or hold spaces")
    if not re.fullmatch(r"\w[\w.-]*|\[[0-9A-Fa-f.]*:[0-9A-Fa-f:.]+(?:%[\w.-]+)?\]", host):
        raise BadValue(
            f"{quoted(host)} is not a host name",
            "it cannot start with - or hold spaces; put ./ before a local path with a colon",
        )
    return user, host.strip("[]")


def _ssh_path(text: str) -> str:
    if re.match(r"[0-9]+:|[0-9]{2,5}/", text):
        raise BadValue(
            f"the remote path {quoted(text)} seems to start with a port",
            "give that as `port`, or put ./ before a directory of that name",
        )
    if re.match(r"[0-9A-Fa-f]{0,4}:[0-9A-Fa-f]{0,4}:", text):
        raise BadValue("an IPv6 address needs brackets", 'write "[2001:db8::1]:path"')
    if text == "~" or text.startswith("~/"):
        text = text[1:].lstrip("/")
    path = _remote_path(text)
    if path.startswith(("~", "-")):
        raise BadValue(f"the remote path {quoted(text)} starts with {path[0]}", "write it in full, from /")
    return path


def _module_path(text: str) -> str:
    path = _remote_path(text.lstrip("/"))
    if path == "." or path.startswith("-"):
        raise BadValue("the rsync daemon's module is missing or starts with -", "write host::module/path")
    return path


def _remote_path(text: str) -> str:
    if re.search(r"[*?\[\]\\\x00-\x1f]", text):
        raise BadValue(
            f"the remote path {quoted(text)} holds one of * ? [ ] \\ or a control character",
            "the far end would expand it, so choose another name",
        )
    if text != text.lstrip():
        raise BadValue(f"the remote path {quoted(text)} starts with a space", "write host:path without one")
    if ".." in text.split("/"):
        raise BadValue(f'the remote path {quoted(text)} holds ".."', "write it in full")
    return os.path.normpath(re.sub("/+", "/", text))
