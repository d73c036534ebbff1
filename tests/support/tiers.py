"""Which tests a run leaves out, so that the quick one takes under 5 minutes, and CI under 25."""

import re

_FAR_END = re.compile("ssh|rrsync|daemon|pull|restic-(sftp|s3|append-only)")
# Each of these is slow, and takes much the same way through our code as its stand-in.
_STAND_INS = {
    "ssh": "daemon",
    "rrsync": "daemon",
    "pull-rrsync-ro": "pull-daemon",
    "pull-ssh>rrsync": "daemon",
    "restic-sftp": "restic-local",
    "restic-s3": "restic-local",
}


def beyond_the_tier(items, is_long, has_every_route):
    if is_long and has_every_route:
        return set()
    exhaustive = {item for item in items if item.get_closest_marker("exhaustive")}
    if not is_long:
        return exhaustive | {one for one in items if one.get_closest_marker("long") or _is_on_a_far_end(one)}
    present = {(item.function, word) for item in items for word in _words(item)}
    return exhaustive | {
        item
        for item in items
        for word in _words(item)
        if (item.function, _STAND_INS.get(word)) in present and not _is_wanted_on(item, word)
    }


def _is_wanted_on(item, route):
    is_for_every_build = item.get_closest_marker("every_build") is not None
    return is_for_every_build or any(route in marker.args for marker in item.iter_markers("also_on"))


def _is_on_a_far_end(item):
    return any(map(_FAR_END.match, _words(item)))


def _words(item):
    parameters = item.callspec.params if hasattr(item, "callspec") else {}
    names = ("kind", "route", "tree_route", "way")
    return [value for name in names if isinstance(value := parameters.get(name), str)]
