"""Steps into a run, and looks at its device in between."""

import os

from scheduler.errors import BackupdError


def once_at(step, action):
    pending = [action]
    return lambda label, done, total: pending.pop()() if label == step and pending else None


def stop_at(world, step, device="d1", **request):
    """A run that fails as it comes to this step."""

    def stop():
        raise BackupdError("stopped")

    assert world.attempt(device, report=once_at(step, stop), **request).error == "stopped"


def back_up_files(world, *sizes, **options):
    """For each size a backup, with a file of that size that no other has. Returns their ids."""
    ids = []
    for size in sizes:
        (world.source / "daily").write_bytes(os.urandom(size))
        ids.append(world.backup("d1", **options).backup)
    return ids


def trees(world, part="files"):
    """The names of the trees on d1 that have this part."""
    return {
        path.parent.name for path in world.directories["d1"].glob(f"[abt]*/{part}") if path.parent.is_dir()
    }


def listed_trees(world):
    return {backup["tree"] for backup in world.listed("d1").values()}


def linked_trees(world):
    return {path.readlink().parts[1] for path in world.directories["d1"].glob("by-date/*")}


def spoil_manifest(world, backup_id):
    """Both the device's copy and the cached one."""
    backup = world.listed("d1")[backup_id]
    (world.directories["d1"] / backup["tree"] / "manifest.zst").write_bytes(b"spoilt")
    (cached,) = world.state_dir.glob(f"manifests/{backup['manifest_sha256']}*")
    cached.unlink()
