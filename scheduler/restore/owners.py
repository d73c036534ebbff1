"""Gives restored files to the users and groups that have their owners' names on this machine."""

import grp
import pwd
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress

from scheduler.formats.attributes import (
    NAMED_GROUP,
    NAMED_USER,
    Grant,
    has_named_grants,
    read_acls,
    write_acl,
)
from scheduler.formats.listing import Entry, Listing, is_within, stored_path
from scheduler.formats.manifest import Header


class _Accounts:
    """The users, or the groups, that a backup names, compared with this machine's."""

    def __init__(
        self,
        kind: str,
        recorded: Mapping[str, int],
        number_of: Callable[[str], int],
        name_of: Callable[[int], str],
    ) -> None:
        self._kind = kind
        self._name_of = name_of
        # By the number in the backup: the name, and its number here if it has one.
        self.differing: dict[int, tuple[str, int | None]] = {}
        self._met: set[int] = set()
        for name, number in recorded.items():
            here = None
            with suppress(KeyError, ValueError):
                here = number_of(name)
            if here != number:
                self.differing[number] = name, here

    def translate(self, number: int) -> int:
        if number not in self.differing:
            return number
        self._met.add(number)
        here = self.differing[number][1]
        return number if here is None else here

    def warnings(self, by_name: bool) -> Iterator[str]:
        for number in sorted(self._met):
            name, here = self.differing[number]
            change = f"{self._kind} {name} was {number} and is {'unknown' if here is None else here} here"
            if by_name and here is not None:
                yield f"{change}: files go by the name, unless you add --numeric-owners"
            else:
                yield f"{change}: files keep the number, which {self._holder_of(number)}"

    def _holder_of(self, number: int) -> str:
        try:
            return f"now means {self._name_of(number)}"
        except (KeyError, OverflowError):
            return "has no name"


class Owners:
    """Without `by_name` it changes nothing, and only notes the differences."""

    def __init__(self, header: Header, by_name: bool) -> None:
        self._by_name = by_name
        self._pulled = [stored_path(source) for source in header.pulled]
        self._users = _Accounts(
            "user",
            header.users,
            lambda name: pwd.getpwnam(name).pw_uid,
            lambda uid: pwd.getpwuid(uid).pw_name,
        )
        self._groups = _Accounts(
            "group",
            header.groups,
            lambda name: grp.getgrnam(name).gr_gid,
            lambda gid: grp.getgrgid(gid).gr_name,
        )
        self._any_differ = bool(self._users.differing or self._groups.differing)

    def translate_listing(self, listing: Listing) -> None:
        """Put this machine's numbers into the listing."""
        for entry in filter(self._has_names, listing.entries() if self._any_differ else ()):
            recorded = entry.stat
            uid, gid = self._users.translate(recorded.uid), self._groups.translate(recorded.gid)
            if self._by_name:
                entry.stat = recorded._replace(uid=uid, gid=gid)

    def translate_acls(self, entry: Entry, dir_fd: int) -> None:
        """Put this machine's numbers into a staged entry's ACLs. Call it once for each inode."""
        if not (self._any_differ and has_named_grants(entry.attributes) and self._has_names(entry)):
            return
        path = b"/proc/self/fd/%d/%s" % (dir_fd, entry.name)
        for kind, grants in read_acls(path).items():
            translated = [self._translate_grant(grant) for grant in grants]
            if self._by_name and translated != grants:
                write_acl(path, kind, translated)

    def warnings(self) -> list[str]:
        return [*self._users.warnings(self._by_name), *self._groups.warnings(self._by_name)]

    def _has_names(self, entry: Entry) -> bool:
        """The numbers of a pulled source are another machine's, whose names the backup does not know."""
        return not any(is_within(entry.path, source) for source in self._pulled)

    def _translate_grant(self, grant: Grant) -> Grant:
        accounts = {NAMED_USER: self._users, NAMED_GROUP: self._groups}.get(grant.tag)
        return grant._replace(number=accounts.translate(grant.number)) if accounts else grant
