"""Every way of dropping input reaches the alert, by Prometheus's own evaluation."""

import json
import subprocess

from bupu_producers.gateway.counts import MESSAGES, REPORTS
from tests.support.processes import ROOT, program


def case(kind, outcome, good, fires):
    def series(kind, outcome, rise):
        return {"series": f'bupu_gateway_{kind}_total{{region="r",outcome="{outcome}"}}', "values": f"0+{rise}x50"}

    firing = [{"labels": f'{{outcome="{outcome}"}}', "value": 1}] if fires else []
    query = 'sum by (outcome) (ALERTS{alertname="BupuGatewayDropping",alertstate="firing"})'
    return {
        "name": f"{kind} {outcome} beside {good}",
        "interval": "10s",
        "input_series": [series(kind, outcome, 10), series("reports", "ok", good)],
        "promql_expr_test": [{"expr": query, "eval_time": "7m", "exp_samples": firing}],
    }


def test_each_outcome_fires_it_but_a_sound_sources_few_bad_fixes_do_not(tmp_path):
    meant = {"filtered", "frozen"}
    usual = meant | {"stale", "invalid", "inaccurate", "too-far", "no-place", "outside"}
    cases = [
        case(kind, outcome, good, fires=outcome not in quiet | {"empty"})
        for kind, outcomes in (("messages", MESSAGES), ("reports", REPORTS))
        for outcome in outcomes.keys() - {"ok"}
        for good, quiet in ((0, set()), (50, meant), (5000, usual))
    ]
    rules = str(ROOT / "dashboards/prometheus/alerts.yml")
    (path := tmp_path / "test.yml").write_text(json.dumps({"rule_files": [rules], "tests": cases}))
    subprocess.run([program("promtool"), "test", "rules", path], check=True)
