"""What is wrong with a stored backup."""

from msgspec import Struct, field

from scheduler.text import count_of, printable

MANIFEST_PATH = b"(the manifest)"
STRAY = "not in the manifest"
MISSING = "missing"
UNREADABLE = "unreadable"
OTHER_CONTENT = "content differs"
OTHER_ATTRIBUTES = "its ACL or extended attributes differ"
OTHER_TYPE = "of another type"
_MOST_LISTED = 10_000


class Damage(Struct):
    count: int = 0
    listed: list[tuple[bytes, str]] = field(default_factory=list)  # Paths, and what is wrong with each.

    @property
    def paths(self) -> tuple[bytes, ...]:
        return tuple(path for path, _ in self.listed)

    @property
    def is_all_listed(self) -> bool:
        return self.count == len(self.listed)

    def add(self, path: bytes, problem: str) -> None:
        self.count += 1
        if len(self.listed) < _MOST_LISTED:
            self.listed.append((path, problem))

    def summary(self) -> str:
        examples = ", ".join(f"{printable(path)} ({problem})" for path, problem in self.listed[:3])
        return f"{count_damaged(self.count)}: {examples}"


def count_damaged(count: int) -> str:
    return count_of(count, "damaged entry", "damaged entries")
