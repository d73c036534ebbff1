import shutil

from scheduler.backup.preview import preview_backup
from scheduler.backup.run import Request
from tests.support.choosing import TAG, make
from tests.support.trees import describe, fill_plain
from tests.support.world import DAY

TREE = {"a.txt": "12345", "a.tmp": "t", "big": "x" * 3000, "cache/CACHEDIR.TAG": TAG, "cache/blob": "b"}
RULES = {"exclude": "*.tmp", "exclude_caches": True, "exclude_larger_than": "2kB", "max_backups": 2}


def preview(world, after_s=DAY, **request):
    world.clock.now += after_s
    return preview_backup(world.job(), Request(**request))


def snapshot(world):
    state = world.job().state
    tables = [state.query(f"SELECT * FROM {table}") for table in ("records", "runs")]
    return tables, describe(world.directories["d1"]), sorted(world.state_dir.glob("[mp]*/**/*"))


def test_it_tells_what_a_first_backup_would_hold(world):
    make(world.source, TREE | {"odd\n\x1b[31m.tmp": ""})
    world.set_up(["local"], fill=None, hooks={"before": "touch hooked"}, **RULES)
    before, size = snapshot(world), 5 + len(TAG)
    lines = world.run("backup", "--dry-run").stdout.replace(str(world.source), "S").splitlines()
    assert lines[:12] == [
        f"would store 2 files, {size} B",
        f"  S: 2 files, {size} B",
        f"would copy about 2 files, {size} B",
        f"      {len(TAG)} B  S/cache/CACHEDIR.TAG",
        "       5 B  S/a.txt",
        "would leave out 2 paths (exclude: *.tmp)",
        "  S/a.tmp",
        "  S/odd\\n\\x1b[31m.tmp",
        "would leave out 1 path (exclude_caches: CACHEDIR.TAG)",
        "  S/cache/",
        "would leave out 1 path (exclude_larger_than: 2.0 kB)",
        "  S/big (3.0 kB)",
    ]
    assert lines[12].startswith("would go onto d1: ")
    assert snapshot(world) == before
    assert not (world.top / "hooked").exists()


def test_it_works_before_init_and_makes_nothing(world):
    make(world.source, TREE)
    world.add_device()
    world.configure(**RULES)
    told = world.json("backup", "--dry-run", expect=1)
    assert (told["sources"][0]["files"], told["device"]) == (2, None)
    assert "backupd init" in told["hint"]
    assert sorted(path.name for path in world.top.iterdir()) == ["backupd.yaml", "source"]


def test_it_foretells_what_the_backup_then_does(world):
    world.set_up(["local"], **RULES)
    world.backup()
    world.backup()
    make(world.source, {"dir0/file0.txt": "changed", "new": "n"})
    before, told = snapshot(world), preview(world)
    assert snapshot(world) == before
    run = world.backup(after_s=0)
    assert (told.device, told.drops, told.error) == (run.device, list(run.dropped), "")
    assert len(told.drops) == 1
    assert (len(told.to_copy), sum(file.size for file in told.to_copy)) == (
        run.copied_files,
        run.copied_bytes,
    )


def test_it_foretells_refusals_without_stopping_the_job(world):
    fill_plain(world.source / "work", 30)
    world.set_up(["local"], max_backups=2)
    world.backup()
    shutil.rmtree(world.source / "work")
    before = snapshot(world)
    assert "the guard would stop" in preview(world).error
    assert snapshot(world) == before
    world.directories["d1"].rename(world.top / "away")
    assert "no device can take a backup" in preview(world).error
    assert world.job().last_seen(world.job().device("d1")).presence == "present"


def test_it_warns_of_a_device_that_is_too_small(world):
    world.add_device(max_size="1kB")
    world.set_up([], max_backups=2)
    assert "d1 has room for about 1.0 kB" in preview(world).warnings[0]


def test_a_remote_source_is_listed_and_not_pulled(world):
    world.move_source_behind("rrsync")
    make(world.source, TREE)
    (world.source / "link").symlink_to("a.txt")
    world.set_up(["local"], fill=None, **RULES)
    told = preview(world)
    assert [(source.files, source.size) for source in told.sources] == [(2, 5 + len(TAG))]
    assert {omission.key for omission in told.left_out} == {"exclude_caches", "exclude_larger_than"}
    assert not (world.state_dir / "pull").exists()
    world.backup()
    make(world.source, {"a.txt": "longer now"})
    assert [file.path for file in preview(world).to_copy] == [str(world.source / "a.txt")]
