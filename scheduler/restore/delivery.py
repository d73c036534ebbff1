"""Stages each portion of a restore on its own filesystem, and then moves all of them into place."""

import os
import tempfile
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial

from scheduler.formats.listing import Listing, is_within
from scheduler.restore.catalog import OpenBackup
from scheduler.restore.obstacles import Obstacles
from scheduler.restore.owners import Owners
from scheduler.restore.placing import Placer
from scheduler.restore.portions import Portion, divide
from scheduler.restore.private_directory import private_directory
from scheduler.restore.refusals import find_clashes
from scheduler.restore.shortfall import Shortfall
from scheduler.restore.staging import Staging


@dataclass(frozen=True)
class Delivery:
    opened: OpenBackup
    paths: list[bytes]
    sources: list[bytes]
    obstacles: Obstacles
    owners: Owners
    shortfall: Shortfall
    sets_directories: bool  # Whether those that exist already get the backup's attributes.

    def run(self, listing: Listing, target: bytes) -> None:
        """Nothing is placed until all is staged, so a device that fails changes no file of the target."""
        watchdog, keeps = self.opened.store.watchdog, self.opened.manifest.header.keeps
        os.makedirs(target + b"/", exist_ok=True)
        with ExitStack() as cleanup:
            staged = []
            for portion in filter(
                self._has_work, divide(listing, self.paths, self.obstacles.shared_directories)
            ):
                try:
                    private = cleanup.enter_context(private_directory(portion.staging_places, portion.paths))
                except OSError as error:
                    self._give_up(portion, f"nothing can be written there: {error.strerror}")
                else:
                    watchdog.watch(partial(self._stage, portion, private.files))
                    staged.append((portion, private))
            for portion, private in staged:
                private.is_resumable = False
                takes_attributes = partial(self._takes_attributes, portion)
                placer = Placer(
                    portion.listing, keeps, self.obstacles, takes_attributes, self.shortfall, watchdog
                )
                watchdog.watch(partial(placer.place, private.files, target))

    def _stage(self, portion: Portion, directory: bytes) -> None:
        refused = self.shortfall.refused
        with tempfile.TemporaryDirectory(dir=os.path.dirname(directory)) as scratch:
            refused.update(find_clashes(portion.listing, scratch, self.opened.store.watchdog.beat))
        portion.listing.remove(refused)
        staging = Staging(self.opened, portion.listing, directory, self.owners, self.shortfall)
        staging.fill(portion.paths, [*portion.nested, *refused])

    def _give_up(self, portion: Portion, cause: str) -> None:
        """Directories that exist already are not named, since other filesystems may be mounted below them."""
        existing = self.obstacles.shared_directories
        for entry in portion.listing.entries():
            if entry.directory.path in existing and entry.path not in existing:
                self.shortfall.refused.setdefault(entry.path, cause)

    def _has_work(self, portion: Portion) -> bool:
        """A filesystem that merely lies on the way to the chosen paths is left alone."""
        return any(
            entry.path not in self.obstacles.shared_directories or self._takes_attributes(portion, entry.path)
            for entry in portion.listing.entries()
        )

    def _takes_attributes(self, portion: Portion, path: bytes) -> bool:
        """Whether a directory that exists already is given the backup's owner, mode and time."""
        scopes = ([portion.top], self.paths, self.sources)
        return self.sets_directories and all(any(is_within(path, top) for top in tops) for tops in scopes)
