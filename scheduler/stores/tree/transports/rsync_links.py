"""Makes hard links at a far end with rsync alone.

rsync is sent placeholders of the right sizes, with --link-dest and without any option that sets an
attribute, so it links the stored files and cannot change them. Where a stored file is missing it sends the
placeholder instead. It says so, and the caller removes what it sent.
"""

import os
import posixpath
from collections.abc import Mapping, Sequence

from scheduler.rsync.complaints import require_success
from scheduler.stores.tree.items import Item
from scheduler.stores.tree.transports.base import Link, Transport
from scheduler.stores.tree.transports.skeleton import make_placeholder, skeleton

# This name sorts before "files", so rsync meets a file's old path before its new ones.
_SCRATCH = "0"


def link_moved(transport: Transport, basis: str, tree: str, links: Sequence[Link]) -> set[bytes]:
    """--link-dest knows only equal paths, but -H then ties a file's new path to its old one.

    The old paths are made in a scratch directory beside the tree, and in two steps, so that no rsync
    ever writes into the basis or finds a file already in its place. Return the new paths that were linked.
    """
    top, files = posixpath.split(tree)
    scratch = f"{top}/{_SCRATCH}"
    transport.make_directories(staged := f"{scratch}/staged/{_SCRATCH}/old")
    found = link_old_paths(transport, basis, staged, links)
    staged_links = [link for link in links if link.old_path in found]
    linked = _tie(transport, staged_links, f"{_SCRATCH}/old", files, f"{scratch}/staged", top)
    transport.delete(scratch)
    return linked


def link_from_top(transport: Transport, basis: str, tree: str, links: Sequence[Link]) -> set[bytes]:
    """For rrsync 3.4.2 to 3.4.4, which takes only a basis that lies inside the destination.

    So the destination is the device's own directory. The old paths are made there, in a scratch directory
    that is named like the basis, and the new ones are tied to them. Return the new paths that were linked.
    """
    parent, scratch = posixpath.split(basis)
    transport.delete(scratch)
    linked = _tie(transport, links, scratch, tree, parent, "")
    transport.delete(scratch)
    return linked


def _tie(
    transport: Transport, links: Sequence[Link], old: str, new: str, basis: str, destination: str
) -> set[bytes]:
    """Link each file from the basis into `old`, and from there into `new`. Both lie in the destination."""
    old_top, new_top = os.fsencode(f"/{old}"), os.fsencode(f"/{new}")
    with skeleton(in_memory=True) as sent:
        top = os.fsencode(sent)
        for old_path, entry in links:
            make_placeholder(top + old_top + old_path, entry.stat.size)
            os.makedirs(top + new_top + entry.directory.path, exist_ok=True)
            os.link(top + old_top + old_path, top + new_top + entry.path)
        linked = _send(transport, ["-H", "--no-inc-recursive"], sent, basis, destination)
    # Had the stored file been missing, one of the names would have been sent, and the rest tied to it.
    return {
        entry.path
        for old_path, entry in links
        if linked.get(new_top + entry.path) == old_top + old_path and old_top + old_path in linked
    }


def link_old_paths(transport: Transport, basis: str, destination: str, links: Sequence[Link]) -> set[bytes]:
    """Link each file under the path that it has in the basis. Return the paths that were linked."""
    with skeleton(in_memory=True) as sent:
        for link in links:
            make_placeholder(os.fsencode(sent) + link.old_path, link.entry.stat.size)
        return set(_send(transport, [], sent, basis, destination))


def _send(
    transport: Transport, options: list[str], sent: str, basis: str, destination: str
) -> Mapping[bytes, bytes | None]:
    """Return the paths that rsync linked, each with the earlier path that it was tied to, if any."""
    linked: dict[bytes, bytes | None] = {}

    def on_item(item: Item) -> None:
        if item.action == b"h":
            linked[item.path] = item.leader

    arguments = ["-rS", "--size-only", f"--link-dest={transport.basis_path(basis, destination)}", *options]
    exit_code, stderr = transport.run_with_items(
        [*arguments, sent, transport.rsync.url(destination)], on_item
    )
    # A file that has too many links already fails by itself, and is then copied.
    if exit_code != 23 or b"No space left" in stderr:
        require_success(f"write to {transport.device.location}", exit_code, stderr)
    return linked
