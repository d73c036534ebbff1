import os
from collections import Counter
from typing import Any

import click

from scheduler.cli.completing import complete_device_or_backup
from scheduler.cli.output import json_option, print_aside, print_json, print_table, print_warning
from scheduler.cli.reading import as_in_sources, backup_options, from_options, named_backup, reader_job
from scheduler.errors import BackupdError
from scheduler.restore.catalog import find_candidate, known_candidates, manifest_of
from scheduler.restore.choice import choose_to_list
from scheduler.restore.selection import stored_paths
from scheduler.restore.usage import sizes_below
from scheduler.text import format_size, printable


@click.command(epilog="\b\nExamples:\n  backupd du\n  backupd du --depth 3 --grown --since 7kq2mx /home")
@click.argument("path", required=False)
@backup_options
@click.option(
    "--since", metavar="ID", shell_complete=complete_device_or_backup, help="Default: the one before."
)
@click.option("--depth", type=click.IntRange(1), default=1, show_default=True, help="Levels below PATH.")
@click.option("--grown", is_flag=True, help="Sort by growth, not by size.")
@click.option("-n", "--limit", type=click.IntRange(1), default=20, show_default=True, help="The most lines.")
@from_options
@json_option
def command(
    path: str | None,
    device: str | None,
    backup: str | None,
    since: str | None,
    depth: int,
    grown: bool,
    limit: int,
    as_json: bool,
    **place: Any,
) -> None:
    """Show what takes the space in a backup, and what grew.

    PATH defaults to the directory that holds all sources. Each name of a hard-linked file counts.
    """
    job = reader_job(**place)
    choice = choose_to_list(job, named_backup(device, backup))
    chosen = choice.chosen
    for warning in choice.warnings:
        print_warning(warning)
    older = (one for one in known_candidates(job) if one.backup.stamp.serial < chosen.backup.stamp.serial)
    earlier = next(older, None) if since is None else find_candidate(job, since)
    manifest = manifest_of(job, chosen)
    (top,) = stored_paths(as_in_sources(job, [path or os.path.commonpath(manifest.header.sources)]))
    sizes = sizes_below(manifest, top, depth)
    if top not in sizes and not path:  # The only source is a single file.
        sizes = sizes_below(manifest, top := top.rpartition(b"/")[0], depth)
    before = sizes_below(manifest_of(job, earlier), top, depth) if earlier else Counter()
    if top not in sizes:
        raise BackupdError(
            f"{chosen} holds no directory {printable(top)}", "`backupd ls` shows what it holds"
        )
    growth = {one: sizes[one] - before[one] for one in sizes.keys() | before.keys()}
    order = growth if grown else sizes
    shown = sorted(growth, key=lambda one: (one != top, -order[one], one))[:limit]
    if as_json:
        entries = [
            {"path": os.fsdecode(one or b"/"), "size": sizes[one], "growth": growth[one] if earlier else None}
            for one in shown
        ]
        facts = {"backup": chosen.backup.id, "infected": bool(chosen.infection)}
        print_json({**facts, "since": earlier and earlier.backup.id, "entries": entries})
        return
    print_aside(f"{chosen}" + (f", since {earlier}" if earlier else ""))
    rows = [
        [format_size(sizes[one]), _signed(growth[one]) if earlier else "", printable(one or b"/")]
        for one in shown
    ]
    print_table(["SIZE", "GREW", "PATH"], rows, right=(0, 1), wraps=False)


def _signed(size: int) -> str:
    return f"{'+' if size > 0 else '-'}{format_size(abs(size))}" if size else ""
