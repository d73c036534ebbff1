"""RHEL 9 has SQLite 3.34, which takes newer SQL for a sign of a damaged database."""

import ast
import re
from pathlib import Path

import scheduler

STATEMENT = re.compile(r"\s*(SELECT|INSERT|REPLACE|UPDATE|DELETE|CREATE|ALTER|PRAGMA|WITH) ")
TOO_NEW = re.compile(
    r"\b(RETURNING|STRICT|MATERIALIZED|DROP COLUMN|DISTINCT FROM|(RIGHT|FULL)( OUTER)? JOIN)\b"
    r"|->|\b(unixepoch|format|concat|json\w*)\(",
    re.IGNORECASE,
)


def test_no_statement_needs_a_newer_sqlite():
    sources = (path.read_text() for path in Path(scheduler.__file__).parent.rglob("*.py"))
    trees = (ast.parse(source) for source in sources if re.search(r"sqlite3|\.query\(", source))
    texts = (
        ast.unparse(node).lstrip("f'\"").replace("\\n", " ")
        for tree in trees
        for node in ast.walk(tree)
        if isinstance(node, ast.Constant | ast.JoinedStr)
    )
    statements = list(filter(STATEMENT.match, texts))
    assert any("INSERT INTO runs" in statement for statement in statements)
    assert list(filter(TOO_NEW.search, statements)) == []
