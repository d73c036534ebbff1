"""What a snapshot holds is what the manifest says, whatever the sources or the repository do meanwhile."""

import hashlib
import json
import os
import shutil

import pytest

from scheduler.monitoring.status import build_status
from scheduler.restore.repair import repair
from scheduler.restore.restore import Order, restore
from scheduler.restore.verify import verify_backups, verify_device
from tests.support.repositories import restic, snapshots, start_stuck_restic
from tests.support.steps import once_at
from tests.support.trees import ODD_NAMES, describe, rewrite_keeping_size_and_time

NO_GUARD = {"guard": {"enabled": False}}


def verify(world):
    job = world.job()
    return verify_backups(job, job.device("d1"), ())


def test_exactly_the_scanned_files_are_stored(world):
    unwanted = [b"a.o", b"dir0/b.o", b"dir1/x.log", b"dir1/core", b"dir2/core", b"dir0/only-here"]
    unwanted += [b"odd/" + name for name in (*ODD_NAMES, b"!not", b"$HOME", b"trailing\t")]
    wanted = [
        b"dir2/y.log",
        b"dir2/only-here",
        b"odd/start",
        b"odd/not",
        b"odd/edges",
        b"odd/st-r1x",
        b"odd/new",
    ]
    (world.source / "odd").mkdir()
    rules = ["*.o", "core", f"{world.source}/dir1/*.log", f"{world.source}/dir0/only-here"]
    world.set_up(["restic-local"], max_backups=2, exclude=rules, exclude_larger_than="10KB")
    for path in (*unwanted, *wanted):
        (world.source / os.fsdecode(path)).write_bytes(
            bytes(20_000 if b"odd/" in path and path in unwanted else 1)
        )
    world.backup("d1")
    assert describe(world.stored("d1")).keys() == describe(world.source).keys() - set(unwanted)


def test_a_repository_and_the_state_inside_a_source_are_left_out(world):
    world.add_device("restic-local", directory=world.source / "repository")
    world.set_up([], max_backups=2, state_dir=str(world.source / "state"))
    world.backup("d1")
    assert sorted(path.name for path in world.stored("d1").iterdir()) == ["dir0", "dir1", "dir2"]


@pytest.mark.long
def test_changes_between_the_scan_and_restic_leave_a_manifest_that_agrees_with_the_snapshot(world):
    world.set_up(["restic-local"], max_backups=3, **NO_GUARD)

    def change():
        (world.source / "dir0" / "file0.txt").write_text("written after it was hashed")
        (world.source / "dir0" / "file3.txt").unlink()
        (world.source / "dir1" / "file1.txt").unlink()
        (world.source / "dir1" / "file1.txt").mkdir()

    world.backup("d1", report=once_at("copying", change))
    restored = world.restored("d1")
    assert restored[b"dir0/file0.txt"]["content"] == describe(world.source)[b"dir0/file0.txt"]["content"]
    assert restored.keys().isdisjoint([b"dir0/file3.txt", b"dir1/file1.txt"])
    world.backup("d1")
    assert world.restored("d1") == describe(world.source)


@pytest.mark.long
@pytest.mark.parametrize("name", ["file0.txt", "file3.txt"])
def test_a_late_change_is_seen_whether_or_not_the_scan_found_that_file_changed(world, name):
    """No directory and no size moves, so the names and restic's totals give nothing away."""
    world.set_up(["restic-local"], max_backups=3, **NO_GUARD).backup("d1")
    (world.source / "dir0" / "file0.txt").write_text("changed before the scan")
    path = world.source / "dir0" / name
    run = world.backup("d1", report=once_at("copying", lambda: rewrite_keeping_size_and_time(path)))
    assert name in run.warnings[0]
    assert world.restored("d1") == describe(world.source)


@pytest.mark.long
def test_late_changes_that_cancel_out_in_the_counts_are_seen(world):
    world.set_up(["restic-local"], max_backups=3, **NO_GUARD)
    world.backup("d1", report=once_at("copying", (world.source / "newcomer").touch))
    (log := world.source / "dir0" / "file0.txt").write_text("changed before the scan")

    def move_on():
        log.rename(log.with_suffix(".1"))
        rewrite_keeping_size_and_time(world.source / "dir1" / "file1.txt")

    world.backup("d1", report=once_at("copying", move_on))
    assert world.restored("d1")[b"dir1/file1.txt"] == describe(world.source)[b"dir1/file1.txt"]


@pytest.mark.long
def test_a_late_change_is_seen_among_enough_files_for_two_processes(world):
    world.set_up(["restic-local"], max_backups=3, **NO_GUARD)
    for number in range(5000):
        os.link(world.source / "dir0" / "file0.txt", world.source / f"dir{number % 3}" / str(number))
    paths = [world.source / f"dir{number % 3}" / f"file{number}.txt" for number in (1, 2, 3)]
    run = world.backup("d1", report=once_at("copying", lambda: [*map(rewrite_keeping_size_and_time, paths)]))
    assert run.warnings[0].startswith("3 paths")


def test_a_directory_that_moves_in_mid_run_is_scanned_again(world):
    world.set_up(["restic-local"], max_backups=3, **NO_GUARD)
    world.backup(
        "d1", report=once_at("copying", lambda: (world.source / "dir1").rename(world.source / "moved"))
    )
    assert world.restored("d1") == describe(world.source)


def test_a_source_that_is_emptied_in_mid_run_is_not_committed(world):
    world.set_up(["restic-local"], max_backups=3, **NO_GUARD)
    first = world.backup("d1").backup
    run = world.attempt(
        "d1", report=once_at("copying", lambda: [shutil.rmtree(d) for d in world.source.iterdir()])
    )
    assert "is empty" in run.error
    assert list(world.listed("d1")) == [first]


def test_a_change_that_moves_no_time_is_stored(world, mounts):
    """exFAT has no ctime of its own, so restic alone would take the file for unchanged."""
    world.source = world.top / "card"
    mounts.new_exfat(world.top / "source.img", world.source)
    world.set_up(["restic-local"], max_backups=3, sources=[str(world.source)], **NO_GUARD)
    for text in ("first", "later"):
        (path := world.source / "note").write_text(text)
        os.utime(path, (1_700_000_000, 1_700_000_000))
        world.backup("d1")
    assert (world.stored("d1") / "note").read_text() == "later"


def back_up_a_large_file(world):
    """Returns the pack that holds it alone."""
    world.set_up(["restic-local"], max_backups=4, **NO_GUARD)
    world.backup("d1")
    (world.source / "large").write_bytes(os.urandom(300_000))
    world.backup("d1")
    world.backup("d1")
    return max(world.directories["d1"].glob("data/*/*"), key=lambda path: path.stat().st_size)


def spoil(pack):
    pack.chmod(0o600)
    with open(pack, "r+b") as file:
        file.seek(5000)
        file.write(b"rot")


@pytest.mark.long
def test_rot_is_blamed_on_the_backups_that_share_it_and_not_passed_on(world):
    spoil(pack := back_up_a_large_file(world))
    large = os.fsencode(world.source / "large")
    assert [damage.paths for _, damage in verify(world).backups] == [(), (large,), (large,)]
    (world.source / "large").rename(world.source / "renamed")
    assert "the repository's copy is damaged" in world.backup("d1").warnings[0]
    assert b"renamed" not in world.restored("d1")
    pack.unlink()
    assert world.backup("d1").warnings == ()
    assert world.restored("d1") == describe(world.source)


@pytest.mark.long
def test_lost_data_costs_only_its_file_and_is_mended_from_the_source(world):
    back_up_a_large_file(world).unlink()
    restic(world.directories["d1"], "rebuild-index")
    job, target = world.job(), world.new_directory()
    result = restore(job, job.device("d1"), Order(str(target)))
    assert result.damage.paths == (os.fsencode(world.source / "large"),)
    assert describe(world.source_in(target)).keys() == describe(world.source).keys() - {b"large"}
    with job.writing():
        repair(job, job.device("d1"), verify(world))
    assert verify(world).damage.count == 0
    assert world.restored("d1") == describe(world.source)


@pytest.mark.long
# restic 0.14 retries a lost pack of data for most of a minute.
@pytest.mark.parametrize("kind", ["tree", pytest.param("data", marks=pytest.mark.exhaustive)])
def test_the_scheduled_verification_notices_a_lost_pack_and_the_next_backup_is_whole(world, kind):
    world.set_up(["restic-local"], max_backups=4, **NO_GUARD).backup("d1")
    directory = world.directories["d1"]
    (files,) = snapshots(directory, "files").values()
    content = (world.source / "dir0" / "file0.txt").read_bytes()
    pack_of(directory, files["tree"] if kind == "tree" else hashlib.sha256(content).hexdigest()).unlink()
    job = world.job()
    run, damage = verify_device(job, job.device("d1"), scheduled=True)
    assert run.outcome == "failed"
    assert damage.count == (6 if kind == "data" else run.entries)
    assert ("damage", "critical") in [(one.kind, one.severity) for one in build_status(job).problems]
    world.backup("d1")
    assert world.restored("d1") == describe(world.source)


@pytest.mark.long
def test_no_older_snapshot_vouches_for_the_newest(world):
    world.set_up(["restic-local"], max_backups=3, **NO_GUARD).backup("d1")
    newest, directory = world.backup("d1").backup, world.directories["d1"]
    files = snapshots(directory, "files")[world.listed("d1")[newest]["tree"]]
    rewrite_keeping_size_and_time(world.source / "dir0" / "file0.txt")
    restic(directory, "backup", "--force", *(f"--tag={tag}" for tag in files["tags"]), world.source)
    restic(directory, "forget", files["id"])
    assert {backup.id: damage.count for backup, damage in verify(world).backups}[newest] == 1


def lose_a_pack_that_no_backup_needs(world):
    """Its content then comes back to the source, under the path that is returned."""
    world.set_up(["restic-local"], max_backups=2, policy="round-robin", **NO_GUARD)
    world.backup("d1")
    (path := world.source / "comes-back").write_bytes(content := os.urandom(1000))
    world.backup("d1")
    path.unlink()
    for _ in range(2):
        world.backup("d1")
    pack_of(world.directories["d1"], hashlib.sha256(content).hexdigest()).unlink()
    assert verify(world).damage.count == 0
    path.write_bytes(content)
    return path


@pytest.mark.long
def test_a_lost_pack_that_no_backup_needs_is_not_built_on(world):
    lose_a_pack_that_no_backup_needs(world)
    world.backup("d1")
    assert world.restored("d1") == describe(world.source)


@pytest.mark.exhaustive  # restic 0.14 retries a lost pack of data for most of a minute.
def test_a_file_in_a_lost_pack_is_named_while_the_index_cannot_be_rebuilt(world):
    path = lose_a_pack_that_no_backup_needs(world)
    with start_stuck_restic(world.directories["d1"]) as other:
        other.kill()
    run = world.backup("d1")
    assert run.degraded
    assert any(str(path) in warning for warning in run.warnings)
    assert world.restored("d1").keys() == describe(world.source).keys() - {b"comes-back"}


def pack_of(directory, blob_id):
    for index_id in restic(directory, "list", "index").decode().split():
        for pack in json.loads(restic(directory, "cat", "index", index_id))["packs"]:
            if blob_id in (blob["id"] for blob in pack["blobs"]):
                return directory / "data" / pack["id"][:2] / pack["id"]
    raise AssertionError(f"no pack has {blob_id}")


def record_packs_of(world, change):
    """The packs that a change adds, the last written first."""
    before = set(world.directories["d1"].glob("data/*/*"))
    change()
    added = set(world.directories["d1"].glob("data/*/*")) - before
    return sorted(added, key=lambda path: -path.stat().st_mtime_ns)


def spoil_whole(path):
    path.chmod(0o600)
    path.write_bytes(bytes(path.stat().st_size))


@pytest.mark.long
@pytest.mark.parametrize("part", ["pack", "snapshot"])
def test_a_backup_whose_record_is_damaged_is_told_of_and_never_removed(world, part):
    world.set_up(["restic-local"], max_backups=4).backup("d1")
    directory = world.directories["d1"]
    packs = record_packs_of(world, lambda: world.backup("d1"))
    name = world.marker("d1")["backup"]["tree"]
    for path in (
        packs[:2]
        if part == "pack"
        else [directory / "snapshots" / snapshots(directory, "record")[name]["id"]]
    ):
        spoil_whole(path)
    shutil.rmtree(world.state_dir)
    assert "a newer backup may be missed" in world.run("restore", "--to", world.new_directory()).stderr
    world.run("recover")
    world.backup("d1")
    assert snapshots(directory, "files")[name]["id"][:8] in world.job().state.device_use.get("d1").backlog


@pytest.mark.long
def test_verify_reads_the_marker_in_force(world):
    backup_id = world.set_up(["restic-local"], max_backups=4).backup("d1").backup
    for pack in record_packs_of(world, lambda: world.run("hold", backup_id)):
        spoil_whole(pack)
    assert verify(world).damage.count == 1


def test_names_that_restic_lists_alike_stay_apart(world):
    world.set_up(["restic-local"], max_backups=2)
    (world.source / os.fsdecode(b"caf\xe9")).write_text("a file")
    (directory := world.source / os.fsdecode(b"caf\xe8")).mkdir()
    (directory / "inside").write_text("in a directory")
    world.backup("d1", report=once_at("copying", lambda: os.utime(world.source / "dir0")))
    assert world.restored("d1").keys() == describe(world.source).keys()


def test_a_full_target_is_not_taken_for_damage(world, mounts):
    world.set_up(["restic-local"], max_backups=2)
    (world.source / "large").write_bytes(os.urandom(3_000_000))
    world.backup("d1")
    target = mounts.tmpfs(world.top / "small", "1m") / "back"
    done = world.run("restore", "--to", target, expect=1)
    assert "No space left" in " ".join((done.stdout + done.stderr).split())
    assert describe(world.source_in(target)).keys() == describe(world.source).keys() - {b"large"}
    assert world.job().state.backup_checks.all() == {}


@pytest.mark.long
def test_every_command_works(world):
    world.set_up(["restic-local"], max_backups=5, **NO_GUARD)
    letter, ids = world.source / "letter", []
    for text in ("clean", "infected", "infected too"):
        letter.write_text(text)
        ids.append(world.backup("d1").backup)
    assert "letter" in world.run("ls", world.source).stdout
    assert "letter" in world.run("find", "lett").stdout
    assert "letter" in world.run("diff", ids[0], ids[1]).stdout
    assert ids[0] in world.run("versions", letter).stdout
    assert world.run("cat", "--backup", ids[0], letter).stdout == "clean"
    assert ids[0] in world.run("bisect", "--no-mark", "--test", "! grep -rq infected .").stdout
    before = describe(world.source)
    shutil.rmtree(world.source / "dir0")
    world.run("restore", "--in-place", "--backup", ids[2], world.source)
    assert describe(world.source, ["mtime"]).keys() == before.keys()
    world.run("hold", ids[1])
    world.run("forget", "--yes", ids[2])
    world.run("verify")
    shutil.rmtree(world.state_dir)
    world.config_path.unlink()
    place = ["--from", world.directories["d1"], "--password-file", world.top / "restic-password"]
    world.run("recover", *place, "--write-config", "-c", world.config_path)
    assert [(one["id"], bool(one["held"])) for one in world.json("list")["backups"]][1:] == [(ids[1], True)]
