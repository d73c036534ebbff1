"""Notices, with one dry run before each backup, that a far end no longer does what its trial run found.

A version number would not tell: rrsync and daemons give none, and distributions patch rsync without
changing it.
"""

import os
import stat
from contextlib import suppress

from scheduler.formats.manifest import MANIFEST_NAME
from scheduler.rsync.output import TELL_PROTOCOL, protocol_in
from scheduler.rsync.runner import EXACT_TIMES
from scheduler.stores.tree.directory import DeviceDirectory
from scheduler.stores.tree.items import ITEM_OPTIONS, parse_item
from scheduler.stores.tree.layout import files_of, kinds_left_out
from scheduler.stores.tree.options import storing_options
from scheduler.stores.tree.transports.base import Transport
from scheduler.stores.tree.transports.shell import Shell
from scheduler.stores.tree.transports.skeleton import make_placeholder, skeleton


def far_end_has_changed(directory: DeviceDirectory) -> bool:
    """The caller must hold the write lock. Nothing is written."""
    transport = directory.transport
    if transport.is_local:
        return False
    has_lost_shell = transport.abilities.shell and not (directory.is_locked or Shell(transport.rsync).works())
    return has_lost_shell or not _dry_run_goes_as_before(directory) or _has_learnt_to_flush(transport)


def _dry_run_goes_as_before(directory: DeviceDirectory) -> bool:
    transport, newest = directory.transport, directory.marker.backup
    abilities, destination = transport.abilities, ""
    options = ["-rn", "--size-only", *storing_options(abilities.keeps, False), *transport.writing_options()]
    options += [EXACT_TIMES] if abilities.nanoseconds else []
    lines: list[bytes] = []
    with skeleton() as sample:
        for kind in {stat.S_IFIFO, stat.S_IFCHR} - kinds_left_out(abilities.keeps):
            with suppress(OSError):
                os.mknod(f"{sample}special-{kind}", kind | 0o600, os.makedev(1, 3))
        if abilities.basis and newest and (manifest := directory.manifest(newest)):
            # The newest manifest is a file of known size, which --link-dest should find.
            make_placeholder(os.fsencode(sample + MANIFEST_NAME), os.path.getsize(manifest.path))
            destination = "" if abilities.basis == "below" else files_of(newest.tree)
            options.append(f"--link-dest={transport.basis_path(newest.tree, destination)}")
        expected = {os.fsencode("/" + name) for name in os.listdir(sample)}
        arguments = [TELL_PROTOCOL, *ITEM_OPTIONS, *options, sample, transport.rsync.url(destination)]
        exit_code, _ = transport.rsync.attempt(arguments, lines.append)
    made_there = {item.path for item in map(parse_item, lines) if item and item.action in b"ch"}
    return exit_code == 0 and made_there == expected and protocol_in(lines) == abilities.protocol


def _has_learnt_to_flush(transport: Transport) -> bool:
    """Of all that an upgrade may bring, this alone makes a backup safer."""
    if transport.abilities.fsync or transport.abilities.shell:
        return False
    with skeleton() as empty:
        return transport.rsync.attempt(["-rn", "--fsync", empty, transport.rsync.url()])[0] == 0
