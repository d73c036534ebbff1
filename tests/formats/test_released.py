"""What a released version stored must open, whole, for ever. Never remake an archive: add another."""

import hashlib
import json
import os
import struct
import subprocess
from pathlib import Path

import msgspec
import pytest
import xxhash
import zstandard

from tests.support.trees import describe, fill_plain

ARCHIVES = Path(__file__).with_name("released")


def unpack(name, world):
    subprocess.run(
        ["tar", "--no-same-owner", "-xpzf", ARCHIVES / f"{name}.tar.gz", "-C", world.top], check=True
    )
    world.directories = {name: world.top / name for name in ("red", "blue")}
    return world


@pytest.fixture(params=["format-1", "format-1-in-place", "format-2"])
def released(request, world):
    """In each, blue holds the first version and is held, and red's newest backup holds the second."""
    return unpack(request.param, world)


def test_the_state_opens_with_its_history_and_holds(released):
    status = released.json("status")
    assert [(it["name"], it["hold_reason"], it["entries"]) for it in status["devices"]] == [
        ("red", None, 8),
        ("blue", "audit", 8),
    ]
    assert [(run["kind"], run["outcome"]) for run in released.json("history")["runs"]] == [
        *[("backup", "ok")] * 3,
        *[("verify", "ok")] * 2,
    ]


@pytest.mark.parametrize(("device", "diary"), [("blue", "first version\n"), ("red", "second version\n")])
def test_each_device_restores_by_itself(released, device, diary):
    released.run("verify", "--from", released.top / device)
    released.run("restore", "--from", released.top / device, "--to", target := released.new_directory())
    data = target / "srv" / "data"
    assert (data / "link").read_text() == diary
    assert (data / "one").samefile(data / "two")
    assert (data / "one").stat().st_mode & 0o777 == 0o640
    assert (data / os.fsdecode(b"caf\xe9")).read_text() == "odd"


def test_the_job_goes_on(released):
    fill_plain(released.source)
    released.config_path.write_text(released.config_path.read_text().replace("data", "source"))
    released.run("backup", "--device", "red")
    assert released.restored("red") == describe(released.source)


@pytest.mark.long
def test_both_devices_grow_to_many_backups(released):
    before = [backup["id"] for backup in released.json("list")["backups"]]
    fill_plain(released.source)
    config = released.config_path.read_text().replace("data", "source").replace("max_backups: 2\n", "")
    released.config_path.write_text(config + "max_backups: 4\n")
    made = [released.json("backup", "--device", name)["backup"] for name in ("red", "blue") * 2]
    backups = released.json("list")["backups"]
    assert [backup["id"] for backup in backups] == before + made
    assert [(backup["device"], backup["hold_reason"]) for backup in backups if backup["held"]] == [
        ("blue", "audit")
    ]
    released.run("verify")


def test_every_backup_of_format_2_keeps_its_id_and_its_files(world):
    unpack("format-2", world)
    ids = list(world.listed("red"))
    assert [backup["id"] for backup in world.json("list", "--device", "red")["backups"]] == ids
    for backup_id, diary in zip(ids, ("first version\n", "second version\n"), strict=True):
        world.run("restore", "--backup", backup_id, "--to", target := world.new_directory())
        assert (target / "srv" / "data" / "link").read_text() == diary


def test_a_manifest_reads_as_the_manual_describes(world):
    world.set_up()
    os.setxattr(world.source / "dir0" / "file3.txt", "user.colour", b"blue")
    world.backup("d1")
    marker = world.marker("d1")
    assert marker.pop("checksum") == hashlib.sha256(json.dumps(marker, sort_keys=True).encode()).hexdigest()
    packed = (world.directories["d1"] / "a" / "manifest.zst").read_bytes()
    assert hashlib.sha256(packed).hexdigest() == marker["backup"]["manifest_sha256"]
    data, frames = zstandard.ZstdDecompressor().decompressobj().decompress(packed), []
    while data:
        end = 4 + int.from_bytes(data[:4], "little")
        frames, data = [*frames, data[4:end]], data[end:]
    assert json.loads(frames[0])["stamp"] == marker["backup"]["stamp"]
    directories = {path: rest for path, *rest in map(msgspec.msgpack.decode, frames[1:])}
    names, stats, hashes, copy_ids, targets, attributes, holes = directories[bytes(world.source / "dir0")]
    assert (names, targets, holes) == (b"file0.txt\0file3.txt", None, None)
    assert len({0, *struct.unpack("<QQ", copy_ids)}) == 3
    assert (attributes[:8], attributes[12:16]) == (bytes(8), bytes(4))
    assert attributes[16:20] == xxhash.xxh32_digest(b"user.colour\0004\0blue")
    seconds = marker["backup"]["stamp"]["serial"] // 1000 * 0x278DDE6D % 2**30
    digits = "0123456789abcdefghjkmnpqrstvwxyz"
    assert marker["backup"]["id"] == "".join(digits[seconds >> shift & 31] for shift in range(25, -5, -5))
    it = (path := world.source / "dir0" / "file3.txt").stat()
    row = (it.st_mode, it.st_uid, it.st_gid, 1, it.st_size, it.st_mtime_ns, it.st_ctime_ns, it.st_ino)
    assert struct.unpack("<IIIIQqqQ", stats[48:]) == row
    assert hashes[16:] == xxhash.xxh128_digest(path.read_bytes())
