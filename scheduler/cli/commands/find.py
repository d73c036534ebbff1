from typing import Any

import click

from scheduler.cli.output import json_option, print_json, print_table, print_warning
from scheduler.cli.reading import as_in_sources, entry_json, from_options, reader_job
from scheduler.errors import BackupdError
from scheduler.restore.catalog import known_candidates, manifest_of
from scheduler.restore.search import Match, Search
from scheduler.text import format_minute, format_size, iso_time, printable


@click.command(epilog="\b\nExamples:\n  backupd find thesis\n  backupd find --deleted 'photos/*.jpg'")
@click.argument("pattern")
@click.option("--deleted", is_flag=True, help="Only what the newest backup no longer holds.")
@from_options
@json_option
def command(pattern: str, deleted: bool, as_json: bool, **place: Any) -> None:
    """Find files in all backups, deleted ones too.

    PATTERN is a part of a name, or a whole name with the wildcards *, ? and [...]. With a / in it, it is
    matched against the path. Letter case is ignored. Each line names the newest backup that has the file,
    and one that is marked as infected only if no other has it.
    """
    job, searched = reader_job(**place), []
    search = Search(as_in_sources(job, [pattern])[0] if pattern.startswith(("./", "../")) else pattern)
    for candidate in known_candidates(job):
        try:
            search.look_in(candidate, manifest_of(job, candidate))
            searched.append(candidate)
        except BackupdError as error:
            print_warning(f"{candidate} was not searched: {error}")
    found = [(match, match.holders[0] != searched[0]) for _, match in sorted(search.matches.items())]
    found = [(match, is_deleted) for match, is_deleted in found if is_deleted or not deleted]
    if as_json:
        print_json({"matches": [_as_json(*pair) for pair in found]})
    elif found:
        rows = [_row(*pair) for pair in found]
        print_table(["BACKUP", "MADE", "SIZE", "NOTE", "PATH"], rows, right=(2,), wraps=False)
    if not found:
        what = "deleted file" if deleted else "file"
        raise BackupdError(f"no {what} in any backup matches {printable(pattern)}")


def _row(match: Match, is_deleted: bool) -> list[str]:
    backup, found = match.best.backup, match.entry.stat
    return [
        backup.id,
        format_minute(backup.stamp.started),
        format_size(found.size) if found.is_file else "",
        ", ".join(["deleted"] * is_deleted + ["INFECTED"] * bool(match.best.infection)),
        printable(match.entry.path) + "/" * found.is_directory,
    ]


def _as_json(match: Match, is_deleted: bool) -> dict[str, object]:
    newest = match.best
    return {
        **entry_json(match.entry),
        "deleted": is_deleted,
        "backup": newest.backup.id,
        "infected": bool(newest.infection),
        "device": newest.device.name,
        "backup_time": iso_time(newest.backup.stamp.started),
        "backups": [holder.backup.id for holder in reversed(match.holders)],
        "infected_backups": [holder.backup.id for holder in reversed(match.holders) if holder.infection],
    }
