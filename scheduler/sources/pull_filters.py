"""The selection in rsync's terms, for a pull.

The mirror may hold more than a backup will, since the scan judges it again, but never less. So sizes and
markers are left to the scan: with --max-size, the old copy of a file that has grown would pass for current.
"""

from scheduler.config.model import Config, Source
from scheduler.formats.listing import stored_path
from scheduler.sources.selection import Selection, ways_to


def filter_options(config: Config, source: Source) -> list[str]:
    rules = [f"- {path}/*" for path in kernel_directories(source)] + _rules(Selection(config), source)
    options = [f"--filter={rule}" for rule in rules]
    return options if config.cross_mounts else ["--one-file-system", *options]


def kernel_directories(source: Source) -> tuple[str, ...]:
    """rsync cannot tell us a far end's types of filesystem, so for a whole machine we go by the names."""
    return ("/proc", "/sys") if source.location.path == "/" else ()


def _rules(selection: Selection, source: Source) -> list[str]:
    if selection.is_within_included(stored_path(source.stored_as), True):
        return []
    wanted = ["*/"] if selection.searches_everywhere else []
    for pattern in selection.include:
        if (widened := _widened(pattern, source.stored_as)) is None:
            return []
        if widened:
            wanted += (*ways_to(widened), widened, f"{widened}/**")
    excluded = (_relative(pattern, source.stored_as) for pattern in selection.exclude)
    return [*(f"+ {pattern}" for pattern in wanted), *(f"- {pattern}" for pattern in excluded if pattern)]


def _widened(include: str, stored_as: str) -> str | None:
    """A pattern, anchored at the source, for at least what this one names there. None if none is sure to."""
    names, depth = include.rstrip("/").split("/"), stored_as.rstrip("/").count("/")
    if "\\" in include:
        return None  # A backslash changes its meaning when a pattern gains or loses its wildcards.
    if not include.startswith("/"):
        return None if "**" in include else names[-1]
    if any("**" in name for name in names[: depth + 1]):
        return None
    return "/".join(["", *names[depth + 1 :]])


def _relative(pattern: str, stored_as: str) -> str | None:
    """rsync anchors at the source, we at the root. What is lost in translation the scan still excludes."""
    if not pattern.startswith("/"):
        return pattern
    top = stored_as.rstrip("/")
    return pattern[len(top) :] if pattern.startswith(top + "/") and pattern != top + "/" else None
