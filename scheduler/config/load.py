"""Finds, reads and checks the config."""

import os
import stat
from dataclasses import replace

from scheduler.config.build import build_config
from scheduler.config.document import MAX_BYTES, Node, Unreadable, parse_document
from scheduler.config.model import Config
from scheduler.config.options import CONFIG
from scheduler.config.problems import ConfigError
from scheduler.config.search import default_config_path, find_config
from scheduler.config.shapes import Reading
from scheduler.config.trust import require_root_only
from scheduler.errors import UsageError
from scheduler.text import printable

__all__ = ["ConfigError", "default_config_path", "find_config", "load_config", "parse_config"]


def load_config(path: str | None) -> Config:
    """Raises UsageError, which for mistakes in the file is a ConfigError that lists them all."""
    found = find_config(path)
    return parse_config(_read(found), found)


def parse_config(data: bytes, path: str) -> Config:
    """The config that a file at this absolute path would give. The file need not exist."""
    try:
        root = parse_document(data) or Node(1, pairs=[])
    except Unreadable as error:
        raise ConfigError(path, [error.problem]) from None
    reading = Reading(CONFIG, os.path.realpath(os.path.dirname(path)))
    top = CONFIG.read(root, "", reading)
    if top and top.is_bad("version"):
        # What looks like a mistake may be right in that version.
        raise ConfigError(path, [problem for problem in reading.problems if problem.key == "version"])
    config = build_config(top, path) if top else None
    if config is None or reading.problems:
        raise ConfigError(path, reading.problems)
    return replace(config, file_content=data)


def _read(path: str) -> bytes:
    try:
        if not stat.S_ISREG(os.stat(path).st_mode):
            raise UsageError(f"cannot read the config {printable(path)}: not a regular file")
        if os.geteuid() == 0:
            require_root_only(path)
        with open(path, "rb") as file:
            return file.read(MAX_BYTES + 1)
    except OSError as error:
        hint = "run this as the user that makes the backups" if isinstance(error, PermissionError) else ""
        raise UsageError(f"cannot read the config {printable(path)}: {error.strerror}", hint) from None
