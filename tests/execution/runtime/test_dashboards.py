"""Every query of the Grafana dashboard, against a Prometheus that scrapes a real fit."""

import json
import os
import shutil
import subprocess
import threading
import time
from contextlib import suppress
from pathlib import Path
from urllib.parse import urlencode
from urllib.request import ProxyHandler, build_opener

import pytest
import yaml

import tpdate_dist as tpd
from tests.execution.running import widen_everything
from tests.processes import free_port, wait_until
from tpdate_dist.pipeline import couple

DASHBOARDS = Path(__file__).parents[3] / "dashboards"

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not shutil.which("prometheus"), reason="needs prometheus"),
]


def eventually(answer):
    """The first answer that is not empty."""
    for _ in range(300):
        with suppress(OSError):
            if found := answer():
                return found
        time.sleep(0.2)
    return answer()


@pytest.fixture
def ask(ray_cluster, tmp_path):
    """Calls the API of a Prometheus with the shipped settings, aimed at the tests' Ray alone."""
    import ray

    config = yaml.safe_load((DASHBOARDS / "prometheus.yml").read_text())
    on_cluster, embedded = config["scrape_configs"]
    on_cluster["file_sd_configs"][0]["files"] = [str(tmp_path / "none.json")]
    embedded["static_configs"][0]["targets"] = [f"127.0.0.1:{ray.nodes()[0]['MetricsExportPort']}"]
    (tmp_path / "prometheus.yml").write_text(yaml.safe_dump(config))
    (tmp_path / "auth_token").write_text(os.environ["RAY_AUTH_TOKEN"])
    address = f"127.0.0.1:{free_port()}"

    def ask(route, **parameters):
        url = f"http://{address}/api/v1/{route}?{urlencode(parameters)}"
        with build_opener(ProxyHandler({})).open(url, timeout=30) as response:
            return json.load(response)["data"]

    flags = ["--config.file=prometheus.yml", "--storage.tsdb.path=data", "--log.level=error"]
    with subprocess.Popen(
        ["prometheus", f"--web.listen-address={address}", *flags], cwd=tmp_path
    ) as server:
        try:
            assert eventually(lambda: ask("query", query="up == 1")["result"])
            yield ask
        finally:
            server.terminate()


def test_every_panel_shows_the_fit(ask, tmp_path, monkeypatch):
    widen_everything(monkeypatch.setattr)
    start = time.time()
    data = tpd.simulate("tissue", cells=1500)
    options = {"features": "X", "hold_out": [0.5], "align": "none", "lam": 0, "steps": 1000}
    options["batch_size"] = 1024  # Two workers train, for longer than Ray takes to export a gauge.
    scraped = tmp_path / "scraped"

    class Held(couple.PairJob):
        """A small solve could end, and its actors with it, before their gauges were exported."""

        def save(self, start):
            super().save(start)
            wait_until(scraped.exists)

    def watch():
        query = "count by (shard) (last_over_time(ray_tpdate_shard_edges[5m]))"
        try:
            wait_until(lambda: len(ask("query", query=query)["result"]) > 1)
        finally:
            scraped.touch()

    monkeypatch.setattr(couple, "PairJob", Held)
    threading.Thread(target=watch, daemon=True).start()
    tpd.fit(data, out=tmp_path / "run", engine="ray", workers=2, tracking_uri="none", **options)

    dashboard = json.loads((DASHBOARDS / "grafana.json").read_text())
    variable = dashboard["templating"]["list"][1]["query"]
    metric, label = variable.removeprefix("label_values(").removesuffix(")").split(", ")
    (session,) = eventually(lambda: ask(f"label/{label}/values", **{"match[]": metric}))

    def series(query):
        return eventually(
            lambda: ask("query_range", query=query, start=start, end=time.time(), step=1)["result"]
        )

    shown = {
        panel["title"]: series(target["expr"].replace("$session", session))
        for panel in dashboard["panels"]
        for target in panel["targets"]
    }
    assert [title for title, lines in shown.items() if not lines] == []
    assert {line["metric"]["shard"] for line in shown["Edges in each shard"]} >= {"0", "1"}
    assert "train" in {line["metric"]["stage"] for line in shown["Stage"]}


def test_concurrent_trials_are_kept_apart(ask, tmp_path):
    start, data = time.time(), tpd.simulate("tissue", cells=200)
    options = {"features": "X", "hold_out": [0.5], "align": "none", "steps": 1500, "workers": 2}
    options["min_variance"] = 0
    tpd.sweep(data, out=tmp_path / "s", eta=[10, 20], lam=[0], tracking_uri="none", **options)

    panels = json.loads((DASHBOARDS / "grafana.json").read_text())["panels"]
    for panel in (p for p in panels if p["title"] in ("Stage", "Frank-Wolfe gap", "Loss")):
        (target,) = panel["targets"]

        def trials(query=target["expr"].replace("$session", ".*")):  # noqa: B008
            lines = ask("query_range", query=query, start=start, end=time.time(), step=1)["result"]
            names = {line["metric"].get("trial") for line in lines} - {None}
            return names if len(names) > 1 else None

        assert eventually(trials) == {f"eta {eta}, lam 0, seed 0" for eta in (10, 20)}
        assert "{{trial}}" in target["legendFormat"]
