"""Comparing by stretches finds what pairing the entries one by one finds."""

from hypothesis import given
from hypothesis import strategies as st

from scheduler.formats.difference import changed_pairs, is_same_row, pair_entries
from scheduler.formats.listing import STAT, Directory

versions = st.dictionaries(
    st.sampled_from([bytes([letter]) for letter in b"abcdefgh"]), st.tuples(st.booleans(), st.booleans())
)


def directory_of(version):
    names = sorted(version)
    rows = bytearray().join(STAT.pack(0, 0, 0, 1, version[name][0], 0, 0, 0) for name in names)
    directory = Directory.of(b"", names, rows)
    for entry in directory.entries():
        entry.copy_id = version[entry.name][1]
    return directory


def names_of(pairs):
    return [(old and old.name, new and new.name) for old, new in pairs]


@given(versions, versions, st.booleans())
def test_changed_pairs_are_those_that_differ_in_order(before, after, with_copy_ids):
    old, new = directory_of(before), directory_of(after)
    expected = [
        (was, now)
        for was, now in pair_entries(old, new)
        if not (was and now and is_same_row(was, now)) or (with_copy_ids and was.copy_id != now.copy_id)
    ]
    assert names_of(changed_pairs(old, new, with_copy_ids)) == names_of(expected)
