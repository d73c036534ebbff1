import gzip
import io
import marshal
import random
import zipfile
from pathlib import Path

import pytest

from tests.guard.trees import Watched

# Real source code, which every installation of Python has.
MODULES = sorted(
    path for path in Path(random.__file__).parent.glob("*.py") if 8000 < path.stat().st_size < 40000
)


def zipped(data):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("content.xml", data)
    return buffer.getvalue()


def picture(kind):
    def encode(data):
        image = pytest.importorskip("PIL.Image", reason="Pillow comes with the plot extra")
        image.frombytes("L", (100, 80), data).save(buffer := io.BytesIO(), kind)
        return buffer.getvalue()

    return encode


ENCODERS = {
    "txt": bytes,
    "gz": gzip.compress,
    "docx": zipped,
    "png": picture("PNG"),
    "jpg": picture("JPEG"),
    "unknown-text": bytes,
    "unknown-binary": lambda data: marshal.dumps(compile(data, "module", "exec")),
}


@pytest.fixture
def make_tree(tmp_path):
    def make_tree(extension="txt", files=50, **settings):
        (tmp_path / "docs").mkdir()
        contents = [ENCODERS[extension](module.read_bytes()) for module in MODULES[:10]]
        for number in range(files):
            (tmp_path / f"docs/file{number}.{extension}").write_bytes(contents[number % len(contents)])
        return Watched(tmp_path, **settings)

    return make_tree


@pytest.fixture
def rng():
    return random.Random(0)
