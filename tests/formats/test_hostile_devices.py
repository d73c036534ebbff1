"""A device that this test has doctored, checksums and all, must not lead us outside our own directories."""

import os
import shutil
import stat

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace

from scheduler.formats.listing import STAT, Directory, Listing
from scheduler.formats.manifest import Manifest, sha256_of, write_manifest
from scheduler.formats.marker import Damaged, NewerFormat, decode_marker, encode_marker
from tests.support.trees import describe, fill_plain
from tests.support.world import TRANSPORTS


def directory(path, targets=None, **kinds):
    return rows(path, {os.fsencode(name): kind for name, kind in kinds.items()}, targets)


def rows(path, kinds, targets=None):
    stats = bytearray().join(STAT.pack(kind | 0o755, 0, 0, 1, 0, 0, 0, 0) for kind in kinds.values())
    return Directory.of(path, list(kinds), stats, targets)


def forge(world, change_marker=lambda backup: backup, directories=None):
    device = world.directories["d1"]
    marker = decode_marker((device / "backupd.json").read_bytes())
    backup, path = marker.backup, device / marker.backup.tree / "manifest.zst"
    if directories:
        listing = Listing(directories)
        header = replace(Manifest(str(path)).header, entries=len(listing))
        with open(path, "wb") as file:
            write_manifest(file, header, listing)
        backup = replace(backup, manifest_sha256=sha256_of(path))
    (device / "backupd.json").write_bytes(encode_marker(replace(marker, backup=change_marker(backup))))


@pytest.fixture
def outside(world):
    world.set_up()
    world.backup("d1")
    world.backup("d1")
    fill_plain(place := world.top / "outside")
    before = describe(place)
    yield bytes(place)
    assert describe(place) == before


FORGERIES = {
    "dot-dot name": lambda outside: [
        rows(b"", {b"..": stat.S_IFDIR}),
        directory(b"/..", outside=stat.S_IFREG),
    ],
    "slash in a name": lambda outside: [rows(b"", {b"../../../outside": stat.S_IFREG})],
    "dot-dot directory": lambda outside: [directory(b""), directory(b"/../outside", dir0=stat.S_IFREG)],
    "through a symlink": lambda outside: [
        directory(b"", {b"link": outside}, link=stat.S_IFLNK),
        directory(b"/link", dir0=stat.S_IFIFO),
    ],
}


@pytest.mark.parametrize("forgery", FORGERIES.values(), ids=FORGERIES)
def test_a_forged_manifest_is_refused_by_restore_and_ignored_by_backup(world, outside, forgery):
    forge(world, directories=forgery(outside))
    target = world.new_directory()
    assert "is damaged" in world.run("restore", "--to", target, "--overwrite", expect=1).stderr
    assert not target.exists()
    world.backup("d1")
    assert world.restored("d1") == describe(world.source)


@pytest.mark.parametrize("field", [{"tree": "../outside"}, {"manifest_sha256": "../../outside/x"}])
def test_a_forged_marker_is_refused(world, outside, field):
    forge(world, lambda backup: replace(backup, **field))
    assert "the marker is not readable" in world.attempt("d1").error


@pytest.mark.parametrize("spare", [True, False], ids=["spare", "committed"])
@pytest.mark.parametrize("depth", ["tree", "files", "source"])
def test_a_symlink_planted_on_a_local_device_is_not_followed(world, outside, spare, depth):
    stored = world.stored("d1", spare)
    files = stored.parents[len(world.source.parts) - 2]
    planted = {"tree": files.parent, "files": files, "source": stored}[depth]
    shutil.rmtree(planted)
    planted.symlink_to(os.fsdecode(outside))
    (world.source / "dir0" / "file0.txt").write_text("changed")
    (world.source / "dir1" / "file1.txt").unlink()
    for _ in range(2):
        assert world.attempt("d1").succeeded
        assert world.restored("d1") == describe(world.source)


@pytest.mark.parametrize("kind", ["ssh", "rrsync"])
def test_a_symlink_planted_on_a_remote_device_is_not_followed(world, kind):
    world.set_up([kind, "local"])
    world.backup("d1")
    world.backup("d1")
    fill_plain(outside := world.servers.root / f"{world.directories['d1'].name}-outside")
    before, spare = describe(outside), world.stored("d1", spare=True)
    for planted in (spare, world.stored("d1").parents[len(world.source.parts) - 2]):
        shutil.rmtree(planted)
        planted.symlink_to(outside)
        (world.source / "dir0" / "file0.txt").write_text(str(planted))
        assert world.attempt("d1").succeeded
        assert describe(outside) == before


def test_a_symlink_in_a_stored_tree_does_not_lead_a_restore_outside(world, outside):
    shutil.rmtree(world.stored("d1") / "dir0")
    (world.stored("d1") / "dir0").symlink_to(os.fsdecode(outside) + "/dir0")
    assert (
        "2 damaged entries" in world.run("restore", "--to", target := world.new_directory(), expect=1).stderr
    )
    assert not (world.source_in(target) / "dir0").is_symlink()


@settings(derandomize=True, database=None, deadline=None)
@given(
    st.binary(max_size=40)
    | st.sampled_from([b"[]", b"1", b'{"format": "x"}', b'{"format": 1}', b"[" * 99999])
)
def test_any_bytes_give_a_clear_refusal_as_a_marker(data):
    with pytest.raises((Damaged, NewerFormat)):
        decode_marker(data)


@pytest.mark.parametrize("kind", TRANSPORTS)
@pytest.mark.also_on("ssh")
def test_a_manifest_that_calls_a_stored_symlink_a_directory_deletes_nothing_behind_it(world, kind):
    world.set_up([kind, "local"])
    fill_plain(outside := world.directories["d1"].with_name(world.directories["d1"].name + "-outside"))
    world.backup("d1")
    world.backup("d1")
    before = describe(outside)
    for spare in (True, False):
        shutil.rmtree(world.stored("d1", spare) / "dir0")
        (world.stored("d1", spare) / "dir0").symlink_to(outside / "dir0")
    (world.source / "dir0" / "file0.txt").unlink()
    for _ in range(2):
        assert world.attempt("d1").succeeded
        assert describe(outside) == before
        assert world.restored("d1") == describe(world.source)
