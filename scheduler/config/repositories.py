"""restic's repositories, in the forms that restic takes."""

import os
import re
from dataclasses import replace

from scheduler.config.locations import parse_location, parse_path
from scheduler.config.model import Location
from scheduler.config.problems import BadValue

_SERVICES = ("s3", "b2", "azure", "gs", "swift", "rest", "rclone")
_FORMS = "write /path, sftp:user@host:/path, s3:host/bucket, rest:https://host/name or rclone:remote:path"


def parse_repository(text: str, base_dir: str) -> Location:
    """Raises ValueError with the cause, and without the text, in which a password may have been typed."""
    if re.match(r"[a-z0-9:]+://.*:.*@|rclone:.*(pass|secret|key|token)\w*=", text):
        raise BadValue(
            "the address holds a password",
            "put it in the env_file; a REST server's goes in RESTIC_REST_USERNAME and RESTIC_REST_PASSWORD",
        )
    if not text.isprintable():
        raise BadValue("the address holds a control character")
    scheme, colon, rest = text.partition(":")
    if not colon or "/" in scheme or scheme == "local":
        path = parse_path(rest if colon and scheme == "local" else text, base_dir)
        return Location("local", path, restic=path)
    if scheme == "sftp":
        return replace(_parse_sftp(rest, base_dir), restic=text)
    if scheme not in _SERVICES or not rest.strip("/"):
        raise BadValue("restic knows no such kind of repository", _FORMS)
    host = re.match(r"(?:https?://)?(?:[^/@]*@)?([^/]*)", rest)
    return Location("service", text.rstrip("/"), f"{scheme} {host and host[1]}", restic=text)


def parse_place(text: str, has_password: bool, base_dir: str) -> Location:
    """A device of any kind, as it is typed on the command line. Raises ValueError with the cause."""
    return (parse_repository if _is_repository(text, has_password) else parse_location)(text, base_dir)


def _is_repository(text: str, has_password: bool) -> bool:
    """A host may be called `s3`, but rsync over ssh takes no password file."""
    scheme, colon, rest = text.partition(":")
    if colon and scheme in ("sftp", *_SERVICES) and not rest.startswith(":"):
        return has_password or ":" in rest
    return all(os.path.exists(os.path.join(text, name)) for name in ("config", "keys"))


def parse_restic_option(text: str) -> str:
    if not re.fullmatch(r"[a-z0-9]+\.[\w-]+=[^\0]*", text):
        raise BadValue("expected what restic takes after -o, such as s3.region=eu-west-1")
    return text


def _parse_sftp(address: str, base_dir: str) -> Location:
    url = re.fullmatch(r"//(?P<login>[^/]*?)(?::(?P<port>\d{1,5}))?/(?P<path>.*)", address)
    location = parse_location(f"{url['login']}:{url['path']}" if url else address, base_dir)
    if location.transport != "ssh":
        raise BadValue("the host is missing", "write sftp:user@host:/path")
    return replace(location, port=int(url["port"])) if url and url["port"] else location
