import os
from dataclasses import replace
from pathlib import Path

import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

from scheduler.config.load import parse_config
from scheduler.config.model import Hooks
from scheduler.config.public_copy import public_copy
from scheduler.config.template import render_config

DEPLOY = Path(__file__).parents[2] / "deploy"
PATH = "/etc/backupd/backupd.yaml"
WITH_SECRETS = """\
# The password is SECRET.
x-token: &token https://example.org/SECRET
x-nas: &nas {port: 2222, ssh_key: key, name: SECRET}
x-shared: &shared
  Hooks: {before: [{command: [dump, --password=SECRET]}]}
<<: *shared
sources: ~
exclude: []
devices:
  - {<<: *nas, name: "no", path: "nas:a"}  # SECRET
  - disks/b
Max-Backups: 8
guard:
monitoring:
  Ping-URL: *token
  notify: [json://example.org/SECRET]
"""


def assert_only_secrets_are_lost(content, path=PATH):
    config = parse_config(content, path)
    copy = public_copy(config)
    monitoring = replace(config.monitoring, ping_url=None, notify=())
    assert parse_config(copy, path) == replace(config, hooks=Hooks(), monitoring=monitoring)
    assert "devices" in yaml.safe_load(copy)
    return copy


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_no_secret_gets_through_an_anchor_a_merge_or_a_spelling(encoding):
    assert assert_only_secrets_are_lost(WITH_SECRETS.encode(encoding)).decode().splitlines() == [
        "# A copy of the backupd config at /etc/backupd/backupd.yaml",
        "# Relative paths start at that file's directory.",
        "# Left out, as they may hold secrets: "
        "hooks, monitoring.ping_url, monitoring.notify, comments and x- keys.",
        'sources: "~"',
        "devices:",
        '  - name: "no"',
        '    path: "nas:a"',
        "    port: 2222",
        "    ssh_key: key",
        '  - "disks/b"',
        "max_backups: 8",
    ]


@pytest.mark.parametrize(
    "sample", [DEPLOY / "backupd.yaml", *sorted(DEPLOY.glob("examples/*"))], ids=os.path.basename
)
def test_a_sample_survives(sample):
    assert_only_secrets_are_lost(sample.read_bytes())


@pytest.mark.long
@settings(max_examples=50, deadline=None, derandomize=True)
@given(st.text(min_size=1, max_size=12) | st.binary(min_size=1, max_size=6).map(os.fsdecode))
def test_any_path_survives_in_a_value_and_in_the_comment(name):
    path = "/data/x" + name.replace("/", "").replace("\0", "")
    assert_only_secrets_are_lost(render_config([path], ["/mnt/a"]).encode(), f"{path}\n\u2028/backupd.yaml")


def test_a_config_without_a_file_has_no_copy(load):
    assert public_copy(replace(load(""), file_content=b"")) == b""
