"""A pinned repository, filled with restic 0.14, opens whole and takes more backups."""

from pathlib import Path

from tests.support.repositories import unpack


def test_it_is_read_recovered_and_written_to(world):
    world.add_device("restic-local", is_created=False)
    unpack(Path(__file__).with_name("released") / "format-2-restic.tar.gz", world.directories["d1"])
    world.configure(max_backups=3)
    world.run("recover")
    first, second = world.json("list")["backups"]
    assert (bool(first["held"]), bool(second["held"])) == (True, False)
    for backup, text in ((first, "first\n"), (second, "second\n")):
        assert world.run("cat", "--backup", backup["id"], "/srv/pinned/letters/one").stdout == text
    (world.source / "new").write_text("third")
    world.configure(guard={"enabled": False})
    assert list(world.listed("d1"))[:2] == [first["id"], second["id"]]
    assert world.backup("d1").dropped == ()
