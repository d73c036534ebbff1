import pytest

from policies.model import DAY_S, AlsoKeep, Keep, Settings, Window
from scheduler.config.model import Config, Device, Guard, Hook, Hooks, Location, Monitoring, Source

HOUR = 3600


def test_only_sources_and_devices_are_required(load, tmp_path):
    assert load("sources: data/\ndevices: [/mnt/a, nas:b]\nstate_dir: ~/state") == Config(
        path=f"{tmp_path}/backupd.yaml",
        sources=(Source(Location("local", f"{tmp_path}/data"), f"{tmp_path}/data"),),
        devices=(Device("/mnt/a", Location("local", "/mnt/a")), Device("nas:b", Location("ssh", "b", "nas"))),
        state_dir=f"{tmp_path}/home/state",
    )


def test_every_section_reaches_the_config(load, tmp_path):
    config = load("""
devices:
  - {name: a, path: "nas:a", port: 22, ssh_key: key, known_hosts: /hosts, fake_super: yes}
  - {name: b, path: "nas::b", password_file: /pw, overwrite: in-place, bandwidth_limit: 2MB/s}
exclude: ["*.tmp", ~/.cache/]
cross_mounts: no
verify_interval: never
stall_timeout: 1m
schedule: {window: 22:00-06:00, weekdays: [mon-tue, sun], time_zone: Europe/Berlin}
policy: {name: calendar, horizon: 1y, typical_dwell: 1w, keep: {daily: 1, yearly: 1}}
hooks: {before: dump > x, after: [one, {command: [two, 010], timeout: 5s}]}
guard: {deleted_share: 25%, canaries: /data/bait}
monitoring: {metrics_port: 9100, ping_url: "https://example.org/p", notify: "json://example.org"}
""")
    ssh = Location("ssh", "a", "nas", port=22, ssh_key=f"{tmp_path}/key", known_hosts="/hosts")
    daemon = Location("daemon", "b", "nas", password_file="/pw")
    assert config.devices == (Device("a", ssh, fake_super=True), Device("b", daemon, True, False, 2_000_000))
    assert config.exclude == ("*.tmp", f"{tmp_path}/home/.cache/")
    assert (config.cross_mounts, config.verify_interval_s, config.stall_timeout_s) == (False, None, 60)
    assert config.policy == Settings(
        name="calendar",
        horizon_s=365 * DAY_S,
        typical_dwell_s=7 * DAY_S,
        keep=Keep(daily=1, yearly=1),
        window=Window(1320, 360, frozenset({0, 1, 6}), "Europe/Berlin"),
    )
    assert config.hooks == Hooks(
        before=(Hook(("/bin/sh", "-c", "dump > x")),),
        after=(Hook(("/bin/sh", "-c", "one")), Hook(("two", "010"), 5)),
    )
    assert config.guard == Guard(deleted_share=0.25, canaries=("/data/bait",))
    assert config.monitoring == Monitoring(None, 9100, "https://example.org/p", ("json://example.org",))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("schedule:", ("exposure", 12 * HOUR, DAY_S)),
        ("schedule: {max_interval: 1h}", ("exposure", HOUR / 2, HOUR)),
        ("schedule: {min_interval: 1h}", ("exposure", HOUR, DAY_S)),
        ("schedule: {min_interval: 1w}", ("exposure", 7 * DAY_S, 7 * DAY_S)),
        ("policy: worst-case", ("discrepancy", 12 * HOUR, None)),
        ("policy: {objective: discrepancy}\nschedule: {min_interval: 2d}", ("discrepancy", 2 * DAY_S, None)),
        ("policy: {objective: discrepancy}\nschedule: {max_interval: 2d}", ("discrepancy", DAY_S, 2 * DAY_S)),
    ],
)
def test_interval_defaults(load, text, expected):
    policy = load(text).policy
    assert (policy.objective, policy.min_interval_s, policy.max_interval_s) == expected


def test_a_devices_own_bound_beats_the_top_levels(load):
    devices = "devices: [/a, {path: /b, max_backups: 256, max_size: 1.5 TiB, overwrite: in-place}]"
    assert [device.max_backups for device in load(devices).devices] == [None, 256]
    first, second = load(f"max_backups: 8\n{devices}").devices
    assert first == Device("/a", Location("local", "/a"), max_backups=8)
    assert (second.max_backups, second.max_size, second.in_place) == (256, 3 * 2**39, True)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("devices: /a\nmax_backups: 2", Settings()),
        ("policy: {device_loss: 0%}", Settings(device_loss=0)),
        ("policy: {device_loss: 100%}", Settings(device_loss=1)),
        (
            "max_backups: 7\npolicy: {also_keep: {monthly: 12, yearly: 6}}",
            Settings(also_keep=AlsoKeep(12, 6)),
        ),
        ("max_backups: 90\npolicy: {name: calendar, keep: {daily: 90}}", Settings("calendar", keep=Keep(90))),
        (
            "devices: /a\nmax_backups: 3\npolicy: worst-case\nschedule: {max_interval: 1d}",
            Settings("worst-case", "discrepancy"),
        ),
    ],
)
def test_what_just_fits_is_taken(load, text, expected):
    assert load(text).policy == expected


def test_remote_sources_are_stored_under_their_paths(load):
    config = load(
        "sources: [web:/etc, web:site, web::mod/sub, {path: db:/etc, store_as: /db/etc/, checksum: no}]"
    )
    assert [source.stored_as for source in config.sources] == ["/etc", "/site", "/mod/sub", "/db/etc"]
    assert [source.checksum for source in config.sources] == [True, True, True, False]


def test_all_mistakes_are_reported_together(refusal):
    text = """\
sources: /data
schedule:
  max_interval: often
devices:
  - /mnt/a
  - pth: /mnt/b
  - /mnt/a/inner
horizon: 1y
sources: /other
"""
    assert refusal(text).splitlines() == [
        "the config has 5 mistakes",
        'backupd.yaml:3: schedule.max_interval: expected a duration such as "24h" or "1h30m", got "often"; '
        "the units, largest first, are y, mo, w, d, h, m and s; decimals take a point",
        'backupd.yaml:6: devices[1].pth: unknown key; did you mean "path"?',
        "backupd.yaml:7: devices[2]: lies inside devices[0] (line 5); "
        "each device needs a directory of its own",
        "backupd.yaml:8: horizon: unknown key; it belongs under policy, so check the indentation",
        "backupd.yaml:9: sources: given twice, here and on line 1; keep one",
    ]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("version: 2\nnew_key: 1", "version: this backupd reads version 1, not 2; upgrade"),
        ("sources:", "sources: missing; add the directories"),
        ("sources: []", "sources: expected 1 to 256 entries, got 0"),
        ("devices: /mnt/a", "add a device, or set max_backups to 2 or more"),
        ("devices: {path: /a, max_backups: 1}\nmax_backups: 30", "add a device, or set max_backups"),
        ("devices: []", "devices: expected 1 to 64 entries, got 0"),
        ("devices: /a\nmax_backups: 0", "max_backups: expected a whole number from 1 to 256"),
        ("devices: {path: /a, max_backups: 257}", "devices.max_backups: expected a whole number from 1"),
        ("devices: [{path: /a, max_size: 500}, /b]", 'devices[0].max_size: "500" has no unit'),
        ("max_size: 5GB", "it belongs under devices"),
        ("policy: {device_loss: 20}", "expected a chance from 0% to 100%"),
        ("policy: {also_keep: {weekly: 1}}", "policy.also_keep.weekly: unknown key"),
        ("policy: {also_keep: {monthly: 1, yearly: 1}}", "needs room for 4 backups, 2 fresh ones included"),
        ("max_backups: 7\npolicy: {also_keep: {monthly: 19}}", "22 backups, 3 fresh ones included"),
        ("max_backups: 6\npolicy: {name: calendar, keep: {daily: 7}}", "none holds more than 6"),
        ("policy: worst-case\nschedule: {max_interval: 1d}\ndevices: /a\nmax_backups: 2", "needs 3 or more"),
        (f"devices: {[f'/mnt/{n}' for n in range(65)]}", "devices: expected 1 to 64 entries, got 65"),
        ("devices: [{name: a, path: /a}, {name: a, path: /b}]", 'devices[0] is called "a" too'),
        ("devices: [{path: /a, port: 22}, /b]", "devices[0].port: has no use with a local path"),
        ("devices: [{path: 'rsync://h:1/a', port: 2}, /b]", "already names port 1"),
        ("sources: {path: /a, store_as: /b}", "store_as: is only for a remote source"),
        ("sources: /s\ndevices: [/a, {restic: /r}]", "devices[1].password_file: missing"),
        ("sources: /s\ndevices: [/a, {restic: 's3:h/b', password_file: p}]", "devices[1].env_file: missing"),
        ("sources: /s\ndevices: [/a, {restic: 'rest:http://u:pw@h/'}]", "the address holds a password"),
        ("sources: /s\ndevices: [/a, {restic: 'rest:http://u@x:p/w@h/'}]", "the address holds a password"),
        ("sources: /s\ndevices: [/a, {restic: 'ftp:h/r', password_file: p}]", "no such kind of repository"),
        (
            "sources: /s\ndevices: [/a, {path: /b, restic: /r, password_file: p}]",
            "devices[1].path: has no use",
        ),
        ("sources: /s\ndevices: [/a, {path: /b, env_file: e}]", "is only for a restic repository"),
        ("schedule: {min_interval: 2d, max_interval: 1d}", "2d is longer than max_interval, 1d"),
        ("policy: {name: worst-case, objective: exposure}", "serves only discrepancy"),
        ("policy: worst-case\nschedule: {max_interval: 1d}\ndevices: [/a, /b]", "needs 3 or more"),
        ("policy: {name: gready}", 'did you mean "greedy"?'),
        ("policy: {keep: {daily: 1}}", "only the calendar policy"),
        ("policy: {name: calendar, keep: {daily: 0}}", "keeps nothing"),
        ("policy: {name: calendar, keep: {daily: 7}}", "keeps 7 backups, but there are 3 devices"),
        ("policy: {horizon: 6m}", "mo is months"),
        ("hooks: {before: [pg_dump, -f]}", "command: [program, argument]"),
        ("hooks: {before: {timeout: 1m}}", "hooks.before.command: missing"),
        ("guard: {canaries: /elsewhere/bait}", "not inside a source"),
        ("exclude: '!keep'", "is a filter rule"),
        ("exclude: ./build", "can never match"),
        ("exclude: '*.{jpg,png}'", "several patterns"),
    ],
)
def test_one_mistake_gives_one_line(refusal, text, expected):
    (line,) = refusal(text).splitlines()
    assert expected in line


@pytest.mark.parametrize(
    "text",
    [
        "monitoring: {ping_url: example.org/SECRET}",
        "monitoring: {ping_url: [https://example.org/SECRET]}",
        "monitoring: {notify: [SECRET]}",
        "monitoring: {metrics_port: https://example.org/SECRET}",
        "monitoring: {ping_url:https://example.org/SECRET}",
        "monitoring:\n  ping_url:https://example.org/SECRET",
        "monitoring:\n  ping_url: 'https://example.org/SECRET",
        "monitoring:\n  ping_url: https://example.org/SECRET: x",
        "monitoring:\n  ping_url: *SECRET",
        "monitoring:\n  ping_url: !SECRET x",
        "monitoring:\n  https://example.org/SECRET: 1\n  https://example.org/SECRET: 1",
        "stall_timeout: 1h\n  https://example.org/SECRET",
    ],
)
def test_no_error_gives_away_a_secret(refusal, text):
    assert "secret" not in refusal(text).lower()


def test_a_logged_config_gives_away_no_secret(load):
    assert "SECRET" not in repr(load("monitoring: {ping_url: 'http://h/SECRET', notify: 'json://h/SECRET'}"))
