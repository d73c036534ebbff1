"""Sources that are single files or globs."""

import os
import shutil

import pytest

from tests.support.choosing import TAG, make, stored_names
from tests.support.trees import describe

HOMES = {"ann/docs/a": "a", "ann/junk": "j", "bob/docs/b": "b", ".carl/docs/c": "c", "dora/junk": "j"}


def set_up(world, contents, *sources, kind="local", **settings):
    make(world.source, contents)
    entries = [{"path": f"{world.source}/{source}"} for source in sources]
    world.set_up([kind], fill=None, max_backups=5, sources=entries, **settings)


def stored_files(world):
    return {name for name in stored_names(world) if not name.endswith("/")}


@pytest.mark.parametrize("kind", ["local", "daemon"])
def test_single_files_are_stored_shared_and_restored(world, kind):
    set_up(world, HOMES, "ann/junk", "ann/docs", "dora/junk", kind=kind, exclude="junk")
    assert world.backup().outcome == "ok"
    assert stored_files(world) == {"ann/junk", "ann/docs/a", "dora/junk"}
    make(world.source, {"ann/junk": "changed"})
    assert world.backup().copied_files == 1
    restored, live = world.restored("d1"), describe(world.source)
    assert restored == {path: live[path] for path in restored}
    assert {b"ann/junk", b"dora/junk"} <= restored.keys()


@pytest.mark.long
def test_a_lone_file_works_through_the_commands(world):
    world.env["XDG_STATE_HOME"] = str(world.top / "xdg")
    make(world.source, {"notes": "mine", "other": "o"})
    world.run("init", "--source", notes := world.source / "notes", "--device", world.top / "disk")
    assert "a readable file" in world.run("check").stdout
    assert world.json("backup")["copied_files"] == 1
    notes.unlink()
    assert "cannot read the source" in world.run("backup", expect=1).stderr
    world.run("restore", "--in-place", notes)
    assert notes.read_text() == "mine"
    world.run("verify", "--sources")


def test_a_symlink_to_a_file_brings_that_file(world):
    make(world.source, {"dotfiles/bashrc": "alias"})
    (world.source / ".bashrc").symlink_to("dotfiles/bashrc")
    set_up(world, {}, ".bashrc")
    for _ in range(2):
        assert world.backup().outcome == "ok"
        assert (world.stored("d1") / ".bashrc").is_symlink()
        assert (world.stored("d1") / ".bashrc").read_text() == "alias"


@pytest.mark.parametrize("mishap", ["file emptied", "file became a directory", "directory became a file"])
def test_a_source_that_has_lost_its_content_is_refused(world, mishap):
    set_up(world, HOMES, "ann/junk", "bob")
    world.backup()
    if mishap == "file emptied":
        os.truncate(world.source / "ann/junk", 0)
    elif mishap == "file became a directory":
        (world.source / "ann/junk").unlink()
        (world.source / "ann/junk").mkdir()
    else:
        shutil.rmtree(world.source / "bob")
        make(world.source, {"bob": "a file"})
    assert "--allow-empty" in world.attempt().hint
    world.backup(allow_empty=True)


def test_a_glob_is_expanded_at_each_backup(world):
    set_up(world, HOMES, "*/docs", guard={"canaries": [str(world.source / "ann/docs/a")]})
    assert world.backup().outcome == "ok"
    assert stored_files(world) == {"ann/docs/a", "bob/docs/b", ".carl/docs/c"}
    make(world.source, {"dora/docs/d": "d"})
    world.backup()
    assert "dora/docs/d" in stored_files(world)
    assert "4 matches" in world.run("check").stdout


def test_matches_obey_the_rules_and_leave_out_the_jobs_own_places(world):
    more = {"big": "x" * 2000, "small": "s", "bob/CACHEDIR.TAG": TAG}
    world.add_device(directory=world.source / "disk")
    rules = {"exclude": ["dora/", "junk"], "exclude_caches": True, "exclude_larger_than": "1kB"}
    set_up(world, HOMES | more, "*", "a*/docs/a", state_dir=str(world.source / "state"), **rules)
    assert world.backup("d1").outcome == "ok"
    assert stored_files(world) == {"ann/docs/a", ".carl/docs/c", "bob/CACHEDIR.TAG", "small"}


def test_a_glob_that_matches_nothing_fails(world):
    set_up(world, HOMES, "ann", "*/nowhere")
    assert "matches nothing" in world.attempt().error
    assert "matches nothing" in world.run("check", expect=1).stdout
    world.settings["sources"][1]["allow_empty"] = True
    world.configure()
    world.backup()
    world.configure(sources=world.settings["sources"][1:])
    assert "nothing to back up" in world.attempt().error


@pytest.mark.parametrize("is_left_empty", [False, True])
def test_a_glob_that_has_lost_a_directory_fails_until_that_is_accepted(world, is_left_empty):
    set_up(world, HOMES, "*/docs")
    world.backup()
    shutil.rmtree(lost := world.source / "bob/docs")
    if is_left_empty:
        lost.mkdir()
    for _ in range(2):
        assert str(lost) in world.attempt().error
    world.backup(allow_empty=True)
    assert world.backup().outcome == "ok"


def test_a_glob_of_files_may_not_lose_a_whole_directory_either(world):
    set_up(world, HOMES, "*/junk")
    world.backup()
    shutil.rmtree(world.source / "dora")
    (world.source / "dora").mkdir()
    assert f"has lost 1 directory since the last backup: {world.source}/dora" in world.attempt().error


def test_a_match_may_be_moved_or_renamed(world):
    files = ["inbox/a.pdf", "inbox/note.txt", "tax/b.pdf", "projects/old/plan"]
    for path in (world.source / name for name in files):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(path.name)
    world.set_up(fill=None, sources=[f"{world.source}/*/*.pdf", f"{world.source}/projects/*"]).backup()
    (world.source / "inbox/a.pdf").rename(world.source / "tax/a.pdf")
    (world.source / "projects/old").rename(world.source / "projects/new")
    assert world.backup().outcome == "ok"


def test_a_glob_does_not_follow_a_link_into_a_device_and_a_literal_name_is_no_glob(world):
    for name in ("report [final].txt", "report f.txt"):
        (world.top / name).write_text(name)
    world.set_up(["local"], max_backups=3, sources=[f"{world.source}/*", f"{world.top}/report [final].txt"])
    world.backup()
    (world.source / "last").symlink_to(world.directories["d1"] / "latest")
    world.backup()
    assert not (world.stored("d1") / "last").is_dir()
    assert [path.name for path in world.stored("d1").parent.glob("report*")] == ["report [final].txt"]


def test_a_source_that_a_hook_makes_need_not_be_there_for_a_look(world):
    dump = world.top / "dump.sql"
    world.set_up(sources=[str(world.source), str(dump)], hooks={"before": f"echo rows > {dump}"})
    assert str(dump) in world.run("backup", "--dry-run").stderr
    assert "`before` hook" in world.run("check").stdout


def test_what_an_interrupted_restore_has_left_is_not_backed_up(world):
    world.set_up()
    (staged := world.source / ".backupd-restore-0123" / "files").mkdir(parents=True)
    (staged.parent / "README.txt").write_text("A restore by backupd is under way here")
    world.backup("d1")
    assert not (world.stored("d1") / staged.parent.name).exists()


def test_a_match_may_go_if_the_config_says_so(world):
    set_up(world, HOMES, "*/docs")
    world.backup()
    world.configure(exclude="bob/")
    assert world.backup().outcome == "ok"
    world.settings["sources"][0]["allow_empty"] = True
    world.configure()
    shutil.rmtree(world.source / "ann")
    assert "has lost 1 directory" in world.backup().warnings[0]


def test_matched_files_may_come_and_go_but_not_in_masses(world):
    set_up(world, {f"{number}.sql": f"dump {number}" for number in range(30)}, "*.sql")
    world.backup()
    (world.source / "0.sql").unlink()
    assert world.backup().outcome == "ok"
    for number in range(1, 25):
        (world.source / f"{number}.sql").rename(world.source / f"{number}.sql.locked")
    assert world.attempt().outcome == "blocked"


def test_a_directory_with_wildcards_in_its_name_stands_for_itself(world):
    set_up(world, {"[ab]/x": "x", "a/y": "y", "[c]/sub/z": "z"}, "[ab]", "[c]/s*")
    world.backup()
    assert stored_files(world) == {"[ab]/x", "[c]/sub/z"}


def test_a_glob_follows_no_other_users_symlink(world, needs_root):
    set_up(world, HOMES, "*/docs")
    (link := world.source / "dora/docs").symlink_to("../ann")
    os.lchown(link, 1234, 1234)
    run = world.backup()
    assert run.degraded
    assert "another user's symlink" in run.warnings[0]
    assert "dora/" not in stored_names(world)


def test_a_source_that_a_match_swallows_and_excludes_is_named(world):
    set_up(world, HOMES, "a*", "ann/docs", exclude="docs/")
    run = world.backup()
    assert run.degraded
    assert "ann/docs lies inside another" in run.warnings[0]


def test_what_no_source_can_be_is_explained(world):
    set_up(world, HOMES, "**/docs")
    assert "`include`" in world.attempt().hint
    os.mkfifo(world.source / "pipe")
    world.configure(sources=str(world.source / "pipe"))
    assert "neither a directory nor a regular file" in world.attempt().error
    world.move_source_behind("daemon")
    make(world.source, {"file": "f"})
    world.settings["sources"][0]["path"] += "/file"
    world.configure()
    assert "a remote source must be a directory" in world.attempt().hint
