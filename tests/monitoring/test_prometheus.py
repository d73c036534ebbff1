import json
import re
import subprocess
from urllib.parse import urlencode
from urllib.request import ProxyHandler, build_opener

import pytest

from scheduler.monitoring.metrics import render_metrics
from scheduler.monitoring.status import build_status
from tests.deploy.tools import REPOSITORY, output_of, require
from tests.monitoring.receiver import QUICK
from tests.support.servers import free_port
from tests.support.waiting import wait_until

RULES = REPOSITORY / "deploy" / "prometheus"
DASHBOARD = REPOSITORY / "deploy" / "grafana" / "fleet.json"


class Prometheus:
    def __init__(self, directory):
        self.target_port, self._address = free_port(), f"127.0.0.1:{free_port()}"
        target = {"job_name": "backupd", "static_configs": [{"targets": [f"127.0.0.1:{self.target_port}"]}]}
        settings = {
            "global": {"scrape_interval": "500ms", "evaluation_interval": "500ms"},
            "rule_files": [str(RULES / "alerts.yml"), str(RULES / "fleet.yml")],
            "scrape_configs": [target],
        }
        (directory / "prometheus.yml").write_text(json.dumps(settings))
        options = [f"--config.file={directory}/prometheus.yml", f"--storage.tsdb.path={directory}/data"]
        self.process = subprocess.Popen(
            [require("prometheus"), *options, f"--web.listen-address={self._address}"]
        )

    def query(self, expression):
        url = f"http://{self._address}/api/v1/query?{urlencode({'query': expression})}"
        try:
            with build_opener(ProxyHandler({})).open(url) as answer:
                return json.load(answer)["data"]["result"]
        except OSError:  # It is still starting.
            return None


@pytest.fixture
def prometheus(tmp_path):
    started = Prometheus(tmp_path)
    yield started
    started.process.kill()
    started.process.wait()


@pytest.mark.long
def test_prometheus_scrapes_the_daemon_and_fires_the_staleness_alert(world, prometheus):
    stale = 'ALERTS{alertname="BackupdStale", alertstate="firing"}'
    hooks, monitoring = {"before": "test ! -e broken"}, {"metrics_port": prometheus.target_port}
    world.set_up(schedule=QUICK, hooks=hooks, monitoring=monitoring).start_daemon()
    wait_until(lambda: prometheus.query("backupd_stale_timestamp_seconds"), "a scrape")
    wait_until(lambda: prometheus.query(stale) == [], "calm")
    for panel in json.loads(DASHBOARD.read_text())["panels"]:
        wait_until(lambda it=panel: prometheus.query(it["targets"][0]["expr"]), panel["title"])

    (world.top / "broken").touch()
    (alert,) = wait_until(lambda: prometheus.query(stale), "the alert")
    assert (alert["metric"]["config"], alert["metric"]["severity"]) == (str(world.config_path), "critical")


def test_the_rules_pass_their_own_tests():
    assert "SUCCESS" in output_of(require("promtool"), "test", "rules", RULES / "rules_test.yml")


def test_the_rules_and_the_docs_name_the_metrics_that_exist(world):
    exported = set(re.findall(r"# TYPE (\w+)", render_metrics(build_status(world.set_up().job())).decode()))

    def named_in(path):
        return set(re.findall(r"(?<![:\w])backupd_\w+", path.read_text()))

    assert named_in(RULES / "alerts.yml") | named_in(RULES / "fleet.yml") <= exported
    assert named_in(REPOSITORY / "docs" / "reference" / "monitoring.md") == exported
