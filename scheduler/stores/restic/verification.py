"""Reads a repository's backups back as a restore would, and mends what it can."""

import os
import re
import stat
import tempfile
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress

from scheduler.formats.listing import Entry
from scheduler.formats.marker import Backup
from scheduler.stores.damage import MANIFEST_PATH, MISSING, OTHER_CONTENT, UNREADABLE, Damage
from scheduler.stores.interface import Supply
from scheduler.stores.restic.extraction import Extraction, new_scratch
from scheduler.stores.restic.repository import DAMAGE_SIGNS, Repository
from scheduler.stores.restic.runner import Restic
from scheduler.stores.restic.snapshots import files_options, new_name
from scheduler.stores.restic.upkeep import Upkeep
from scheduler.system.files import remove_entry

_LOST_PACK = re.compile(rb"pack [0-9a-f]+: does not exist")


def verify_backups(repository: Repository, backups: Sequence[Backup]) -> Iterator[tuple[Backup, Damage]]:
    restic = repository.restic
    with _empty_cache(restic):
        restic.watchdog.step("checking the repository's structure")
        # Only if that is sound does a file that one snapshot has given back vouch for the others' too.
        checked = restic.run(["check", "--no-lock", "--with-cache"], is_patient=False)
        is_structure_sound = checked.exit_code == 0
        lacks_packs = _LOST_PACK.search(checked.errors + checked.output) is not None
        if lacks_packs or is_structure_sound:
            with suppress(OSError):  # A reader may lack the right to write.
                Upkeep(repository).note(lacks_packs=lacks_packs)
        repository.snapshots = repository.lister.parse(repository.lister.ask_restic())
        sound: set[bytes] = set()
        found = []
        for backup in reversed(backups):  # Nothing vouches for the newest, which is thus read whole.
            if lacks_packs and _has_lost_directories(repository, backup):
                damage = _whole_damage(repository, backup, UNREADABLE)
            else:
                damage = _check(repository, backup, sound if is_structure_sound else set())
            is_marker_lost = backup == backups[-1] and not repository.is_record_sound()
            if is_marker_lost or repository.stored_manifest(backup) is None:
                damage.add(MANIFEST_PATH, UNREADABLE)
            found.append((backup, damage))
    return reversed(found)


def spread_damage(repository: Repository, backup: Backup, damage: Damage) -> dict[str, Damage]:
    listing = repository.listing(backup)
    hashes = {entry.hash for entry in listing.find_all(damage.paths)} if listing else set()
    others = (other for other in repository.marker.backups if other != backup)
    found = {other.id: _check(repository, other, set(), only=hashes) for other in others} if hashes else {}
    return {backup_id: spread for backup_id, spread in found.items() if spread.count}


def _check(
    repository: Repository, backup: Backup, sound: set[bytes], only: Collection[bytes] | None = None
) -> Damage:
    """Files whose hashes are among the `sound` are passed over, and those found whole are added."""
    damage, manifest = Damage(), repository.manifest(backup)
    if manifest is None:
        return damage
    files = (entry for one in manifest.directories() for entry in one.entries() if entry.kind == stat.S_IFREG)
    entries = [entry for entry in files if entry.hash not in sound and (only is None or entry.hash in only)]
    if (snapshot := repository.snapshots.files_of(backup.tree)) is None:
        return _whole_damage(repository, backup, MISSING)
    repository.restic.watchdog.step(f"verifying {backup.id}", len(entries))
    for entry, content in Extraction(repository.restic, snapshot).read_back(entries):
        if content == (entry.stat.size, entry.hash):
            sound.add(entry.hash)
        else:
            damage.add(entry.path, OTHER_CONTENT if content else UNREADABLE)
    return damage


def _has_lost_directories(repository: Repository, backup: Backup) -> bool:
    """While its index names them, restic would retry each for most of a minute, one after the other."""
    if (snapshot := repository.snapshots.files_of(backup.tree)) is None:
        return False
    arguments = ["ls", "--no-lock", snapshot.id]
    outcome = repository.restic.run(arguments, on_output=lambda _: None, is_patient=False)
    return outcome.exit_code != 0 and DAMAGE_SIGNS.search(outcome.errors) is not None


def _whole_damage(repository: Repository, backup: Backup, problem: str) -> Damage:
    manifest = repository.manifest(backup)
    sources = manifest.header.sources if manifest else ()
    return Damage(backup.entries, [(os.fsencode(source), problem) for source in sources])


@contextmanager
def _empty_cache(restic: Restic) -> Iterator[None]:
    """restic's own cache would hide damage to the repository's lists and directories."""
    usual = restic.cache_directory
    with tempfile.TemporaryDirectory(prefix="backupd-") as restic.cache_directory:
        try:
            yield
        finally:
            restic.cache_directory = usual


def repair_backups(repository: Repository, damage: Mapping[str, Damage], supply: Supply) -> None:
    """Data that is saved again under any name mends every snapshot that lacks it."""
    restic, damaged = repository.restic, [one for one in repository.marker.backups if one.id in damage]
    if (outcome := Upkeep(repository).rebuild_index()).exit_code:
        raise restic.failure("rebuild the index of", outcome)
    scratch = new_scratch(restic)
    try:
        if _gather(repository, damaged, damage, supply, scratch):
            repository.known_names.add(name := new_name())
            options = files_options(repository.marker.identity.job, name)
            restic.require("write to", ["backup", "--force", *options, scratch])
    finally:
        remove_entry(scratch)
    repository.save_missing_manifests([one for one in damaged if MANIFEST_PATH in damage[one.id].paths])
    repository.replace_marker(repository.marker)
    Upkeep(repository).sweep()


def _gather(
    repository: Repository, backups: list[Backup], damage: Mapping[str, Damage], supply: Supply, into: bytes
) -> bool:
    supplied: set[bytes] = set()
    for backup in backups:
        if manifest := repository.manifest(backup):
            entries: list[Entry] = manifest.load().find_all(damage[backup.id].paths)
            for entry in entries:
                is_wanted = entry.stat.is_file and entry.hash not in supplied
                if is_wanted and supply(entry, manifest, into + b"/" + entry.hash.hex().encode()):
                    supplied.add(entry.hash)
    return bool(supplied)
