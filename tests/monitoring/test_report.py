import os
from html.parser import HTMLParser

import pytest

from scheduler.monitoring.report.page import gather_report, render_report
from tests.deploy.tools import output_of, require
from tests.monitoring.receiver import SECRET
from tests.support.world import DAY

MARKUP = '<img src=x onerror="alert(1)">&amp;'
OFFLINE = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
]


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.elements, self.texts = [], []
        self.feed(source)

    def handle_starttag(self, name, attributes):
        self.elements.append((name, dict(attributes)))

    def handle_data(self, text):
        self.texts.append(text)

    def attributes_of(self, wanted):
        return [attributes for name, attributes in self.elements if name == wanted]

    def after(self, text, count):
        return self.texts[self.texts.index(text) + 1 :][:count]


def page_of(world):
    return render_report(gather_report(world.job()))


def test_it_shows_what_each_infection_would_cost(world):
    world.set_up().backup("d1")
    world.backup("d2", after_s=17 * DAY)
    world.backup("d3", after_s=3 * DAY)
    world.clock.now += 3600
    page = Page(page_of(world))
    assert page.after("a day ago", 3) == ["d2", "3d 1h", "2d 1h"]
    assert page.after("a week ago", 3) == ["d1", "20d 1h", "13d 1h"]
    assert page.after("a month ago", 2) == ["no backup", "everything"]
    assert [text for text in page.texts if " · d" in text] == ["1h · d3", "3d 1h · d2", "20d 1h · d1"]
    # One step for each backup, and the red area begins where the last one ends.
    points = [point.split(",") for point in page.attributes_of("polyline")[0]["points"].split()]
    assert len({height for _, height in points}) == 3
    assert page.attributes_of("rect")[0]["width"] == points[-1][0]


def test_users_text_stays_text_and_nothing_is_fetched(world):
    world.add_device(name=MARKUP)
    world.set_up(["local"], monitoring={"ping_url": f"https://example.org/{SECRET}"}).backup()
    world.configure(hooks={"before": "printf '</td><script>\\377'; false"})
    world.attempt()
    page = Page(source := page_of(world))
    assert MARKUP in page.texts
    assert "the before hook exited with 1: </td><script>\\xff" in page.texts
    assert not [name for name, it in page.elements if name == "script" or {"src", "href"} & set(it)]
    assert SECRET not in source


@pytest.mark.long
def test_the_command_before_init_and_after_a_backup(world):
    world.add_device()
    world.add_device()
    world.configure()
    assert "UNKNOWN" in Page(world.run("report").stdout).texts
    world.set_up(kinds=()).backup()
    assert world.run("report", "-o", world.top / "report.html").stdout == ""
    assert "backup d1" in Page((world.top / "report.html").read_text()).texts
    assert [run["device"] for run in world.json("report")["runs"]] == ["d1"]
    assert "No such file" in world.run("report", "-o", world.top / "no" / "report.html", expect=1).stderr


@pytest.mark.parametrize("width", [340, 1200])
@pytest.mark.long
def test_a_browser_needs_no_sideways_scrolling(world, width):
    world.add_device(name="long" * 15)
    world.set_up(["local"]).backup()
    (world.top / "report.html").write_text(page_of(world))
    # A frame, since the window has a least width and the report allows no script.
    measure = "const it = this.contentDocument; document.title = [it.title, it.documentElement.scrollWidth]"
    (world.top / "frame.html").write_text(
        f'<iframe src="report.html" width={width} onload="{measure}"></iframe>'
    )
    flags = ["--headless", "--disable-gpu", "--no-first-run", "--allow-file-access-from-files", *OFFLINE]
    flags += [f"--user-data-dir={world.top}/profile", *(["--no-sandbox"] if os.geteuid() == 0 else [])]
    shown = output_of(require("chromium"), *flags, "--dump-dom", (world.top / "frame.html").as_uri())
    title, _, needed = shown.partition("<title>")[2].partition("</title>")[0].rpartition(",")
    assert "Backups of" in title
    assert int(needed) <= width
