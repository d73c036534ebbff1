import json
import re
import subprocess
import sys
from pathlib import Path

import jsonschema
import pytest
import yaml

ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="module")
def schema():
    return json.loads(subprocess.check_output([sys.executable, "-m", "scheduler", "schema"]))


def test_the_schema_takes_the_sample_and_refuses_mistakes(schema):
    jsonschema.Draft202012Validator.check_schema(schema)
    validator = jsonschema.Draft202012Validator(schema)
    sample = yaml.safe_load((ROOT / "deploy/backupd.yaml").read_text())
    assert list(validator.iter_errors(sample)) == []
    for mistake in ({"max_backups": 0}, {"sorces": "/a"}, {"policy": {"name": "x"}}, {"stall_timeout": 5}):
        assert not validator.is_valid(sample | mistake)


def properties_of(schema):
    for name, inner in schema.get("properties", {}).items():
        yield name
        yield from properties_of(inner)
    for inner in [*schema.get("anyOf", []), *([schema["items"]] if "items" in schema else [])]:
        yield from properties_of(inner)


def test_the_docs_name_every_key(schema):
    documented = set(re.findall(r"`(\w+)`", (ROOT / "docs/reference/config.md").read_text()))
    assert set(properties_of(schema)) - documented == set()


def test_loading_imports_nothing_heavy():
    code = "import sys, scheduler.config.load; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert {"yaml", "numpy", "rich", "structlog", "difflib"} & set(modules) == {"yaml"}
