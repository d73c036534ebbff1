"""How much room a device has, and which of its backups take it."""

from collections.abc import Collection
from typing import NamedTuple

from msgspec import Struct

_RESERVE_SHARE = 0.01
_RESERVE_BYTES = (256_000, 1_000_000_000)  # The least and the most.
_RESERVE_INODES = 32


class Room(NamedTuple):
    bytes: int
    inodes: int


class FreeSpace(Struct, frozen=True):
    bytes: int
    total_bytes: int
    inodes: int | None  # None where the filesystem sets no limit.

    @classmethod
    def of(
        cls, block_bytes: int, free_blocks: int, blocks: int, free_inodes: int, inodes: int
    ) -> "FreeSpace | None":
        """From the figures of statvfs. Some FUSE filesystems give only zeros."""
        if not blocks:
            return None
        return cls(block_bytes * free_blocks, block_bytes * blocks, free_inodes if inodes else None)

    def lacking_for(self, needed: Room) -> Room:
        """What would be lacking, if a small reserve is to stay free."""
        reserve = min(max(round(_RESERVE_SHARE * self.total_bytes), _RESERVE_BYTES[0]), _RESERVE_BYTES[1])
        inodes = 0 if self.inodes is None else needed.inodes + _RESERVE_INODES - self.inodes
        return Room(max(0, needed.bytes + reserve - self.bytes), max(0, inodes))


class Share(Struct, frozen=True):
    """All that exactly these backups hold, and no others."""

    backup_ids: frozenset[str]
    data_bytes: int  # The content of the files.
    room: Room  # With whole blocks, directories and manifests.


class Space(Struct, frozen=True):
    shares: tuple[Share, ...]
    free: FreeSpace | None  # None where the far end cannot tell.
    other_bytes: int = 0  # What the store takes for no backup in particular.
    backlog: str = ""  # In words, what the store could not clear away, and why.
    left_to_prune: tuple[str, ...] = ()  # The far end's own names for what was dropped and is still there.

    @property
    def used_bytes(self) -> int:
        return self.other_bytes + sum(share.room.bytes for share in self.shares)

    def unique_bytes(self) -> dict[str, int]:
        """By id, the file content that no other backup on the device holds."""
        totals: dict[str, int] = {}
        for share in self.shares:
            if len(share.backup_ids) == 1:
                (backup_id,) = share.backup_ids
                totals[backup_id] = totals.get(backup_id, 0) + share.data_bytes
        return totals

    def freed_by(self, backup_ids: Collection[str]) -> Room:
        dropped = frozenset(backup_ids)
        freed = [share.room for share in self.shares if share.backup_ids <= dropped]
        return Room(sum(room.bytes for room in freed), sum(room.inodes for room in freed))
