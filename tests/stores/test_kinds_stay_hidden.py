"""Only the stores and the config know which kind of device a job has. import-linter guards their modules."""

import ast
import re
from pathlib import Path

import pytest

import scheduler

PRODUCT = Path(scheduler.__file__).parent
_NAME_OF_A_KIND = re.compile("(?i)restic|repositor|TreeStore|prune_interval")
_VALUES_OF_A_KIND = ("restic", "service")  # These are a config key and a transport.


def questions_in(source):
    """Prose, such as a help text, may name restic. Code may not."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Constant):
            if node.value in _VALUES_OF_A_KIND:
                yield node.value
        else:
            names = (getattr(node, field, None) for field in ("id", "attr", "name", "arg"))
            yield from (name for name in names if isinstance(name, str) and _NAME_OF_A_KIND.search(name))


def test_no_other_code_asks_which_kind_of_device_it_has():
    files = [
        one for one in PRODUCT.rglob("*.py") if one.relative_to(PRODUCT).parts[0] not in ("stores", "config")
    ]
    assert len(files) > 100
    assert [(str(one), name) for one in files for name in questions_in(one.read_text())] == []


@pytest.mark.parametrize(
    "code",
    [
        "if place.restic: pass",
        "isinstance(store, TreeStore)",
        "place.transport == 'service'",
        "getattr(place, 'restic')",
        "from scheduler.config.repositories import parse_repository",
    ],
)
def test_each_way_of_asking_is_found(code):
    assert list(questions_in(code))
