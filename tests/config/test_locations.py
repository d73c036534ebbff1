import pytest

from scheduler.config.locations import parse_location
from scheduler.config.model import Location


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("//mnt//a/./", Location("local", "/mnt/a")),
        ("../a", Location("local", "/a")),
        ("./a:b", Location("local", "/base/a:b")),
        ("/", Location("local", "/")),
        ("nas:/srv/a b/", Location("ssh", "/srv/a b", "nas")),
        ("me@corp@nas:a@b:c", Location("ssh", "a@b:c", "nas", "me@corp")),
        ("me@[::1]:a", Location("ssh", "a", "::1", "me")),
        *((text, Location("ssh", ".", "nas")) for text in ("nas:", "nas:.", "nas:~", "nas:~/")),
        ("nas:~/a", Location("ssh", "a", "nas")),
        ("nas::module/sub/", Location("daemon", "module/sub", "nas")),
        ("rsync://me@[::1]:8730/module/sub", Location("daemon", "module/sub", "::1", "me", 8730)),
    ],
)
def test_forms_and_their_round_trip(text, expected):
    assert parse_location(text, "/base") == expected
    assert parse_location(str(expected), "/elsewhere") == expected


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "empty"),
        ("/a\0", "NUL"),
        ("/a" * 3000, "longer than"),
        ("$HOME/a", "not expanded"),
        ("~no-such-user/a", "no home directory"),
        ("D:\\backup", "Windows"),
        ("-oOption=x:a", "not a host name"),
        ("rsync://-x/module", "not a host name"),
        ("-l@nas:a", "not a user name"),
        *((f"nas:a{character}", "would expand") for character in "*?[]\\\n"),
        ("nas::module/../other", r'holds "\.\."'),
        ("nas:-a", "starts with -"),
        ("nas:2222:/srv", "port"),
        ("nas: /srv", "starts with a space"),
        ("2001:db8::1:/srv", "brackets"),
        ("nas::", "module is missing"),
        ("rsync://nas:99999/module", "65535"),
        ("rsync://me:hunter2@nas/module", "holds a password"),
        ("sftp://nas/a", "not supported"),
    ],
)
def test_refusals_name_the_cause(text, cause):
    with pytest.raises(ValueError, match=cause) as caught:
        parse_location(text, "/base")
    assert "hunter2" not in str(caught.value)
