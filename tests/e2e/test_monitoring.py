"""The alert rules and the dashboard, against promtool and against what Larder exports."""
import json
import re
import subprocess

import yaml

from harness import TOP

ALERTS = TOP / "deploy/monitoring/alerts.yml"
RULES = {rule["alert"]: rule for rule in yaml.safe_load(ALERTS.read_text())["groups"][0]["rules"]}

# For each alert: series that are healthy for the first hour and ill for the second, a sample a
# minute. The alert has the labels that are given last.
ILLNESSES = {
    "LarderDown": ({'up{job="larder"}': "1x60 0x60"}, dict(job="larder")),
    "LarderRequestsFailing": ({'larder_requests_total{status="200"}': "0+100x121",
                               'larder_requests_total{status="507"}': "0+1x60 70+10x60"}, {}),
    "LarderDiskNotEvicted": ({"larder_disk_used_bytes": "80x50 90x5 70x4 90x60",
                              "larder_disk_high_watermark_bytes": "85x121"}, {}),
    "LarderInodesNotEvicted": ({"larder_disk_used_inodes": "80x50 90x5 70x4 90x60",
                                "larder_disk_high_watermark_inodes": "85x121"}, {}),
    "LarderUploadsRefused": ({'larder_uploads_refused_total{reason="not_in_s3"}': "7x60 7+1x60"},
                             dict(reason="not_in_s3")),
    "LarderDiskCrowded": ({"larder_disk_crowded": "0x60 1x60"}, {}),
    "LarderUploadsBehind": ({'larder_queue_age_seconds{task="upload"}': "50x60 0+60x60"},
                            dict(task="upload")),
    "LarderWorkerIdle": (
        {'larder_job_last_success_timestamp_seconds{task="evict"}': "0+60x60 3600x60"},
        dict(task="evict")),
    "LarderJobFailing": (
        {'larder_job_failures_total{task="clean"}': "0+1x121",
         'larder_job_last_success_timestamp_seconds{task="clean"}': "0+60x60 3600x60"},
        dict(task="clean")),
    "LarderFaults": ({'larder_errors_total{kind="s3"}': "0+1x60 70+10x60"}, dict(kind="s3")),
    "LarderDamageFound": ({"larder_database_rebuilds_total": "0x100 1x20"}, {}),
    "LarderProcessesDying": ({'larder_errors_total{kind="process_died"}': "0x50 1x9 2+1x60"},
                             dict(kind="process_died")),
}


def promtool(*args):
    done = subprocess.run(["promtool", *args], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def dashboard_queries():
    panels = json.loads((TOP / "deploy/monitoring/dashboard.json").read_text())["panels"]
    return [re.sub(r'"\$\w+"', '".+"', target["expr"]).replace("$__rate_interval", "5m")
            for panel in panels for target in panel["targets"]]


def test_each_alert_fires_for_its_illness_and_not_before(tmp_path):
    assert ILLNESSES.keys() == RULES.keys()
    tests = []
    for alert, (series, labels) in ILLNESSES.items():
        fired = dict(exp_labels={**RULES[alert]["labels"], **labels},
                     exp_annotations={name: text.replace("{{ $labels.reason }}", "not_in_s3")
                                      for name, text in RULES[alert]["annotations"].items()})
        tests.append(dict(
            interval="1m",
            input_series=[dict(series=name, values=values) for name, values in series.items()],
            alert_rule_test=[dict(eval_time="59m", alertname=alert, exp_alerts=[]),
                             dict(eval_time="120m", alertname=alert, exp_alerts=[fired])]))
    (tmp_path / "test.yml").write_text(yaml.dump(dict(rule_files=[str(ALERTS)], tests=tests)))
    promtool("test", "rules", tmp_path / "test.yml")


def test_dashboard_queries_are_valid(tmp_path):
    rules = [dict(record=f"q{i}", expr=query) for i, query in enumerate(dashboard_queries())]
    (tmp_path / "rules.yml").write_text(yaml.dump(dict(groups=[dict(name="all", rules=rules)])))
    promtool("check", "rules", tmp_path / "rules.yml")


def test_the_dashboard_shows_each_projects_hit_rate(tmp_path):
    series = {("hits", "acme/app"): 9, ("misses", "acme/app"): 1,
              ("hits", "acme/web"): 1, ("misses", "acme/web"): 3}
    (tmp_path / "test.yml").write_text(yaml.dump(dict(tests=[dict(
        interval="1m",
        input_series=[
            dict(series=f'larder_project_{name}_total{{instance="a",project="{project}"}}',
                 values=f"0+{each * 60}x10") for (name, project), each in series.items()],
        promql_expr_test=[dict(expr=dashboard_queries()[0], eval_time="10m", exp_samples=[
            dict(labels='{project="acme/app"}', value=0.9),
            dict(labels='{project="acme/web"}', value=0.25)])])])))
    promtool("test", "rules", tmp_path / "test.yml")


def test_every_query_uses_metrics_and_labels_that_are_exported(stack):
    exported = {}
    stack.client().put_cas("A", b"x")
    text = stack.client().request("GET", "/metrics").body.decode()
    for name, labels in re.findall(r"^(larder_\w+)(\S*) ", text, re.M):
        exported.setdefault(name, set()).update(re.findall(r'(\w+)="([^"]*)"', labels))

    for query in dashboard_queries() + [rule["expr"] for rule in RULES.values()]:
        grouped = set(re.findall(r"\w+", " ".join(re.findall(r"by \((.*?)\)", query))))
        for name, selector in re.findall(r"(larder_\w+)(\{.*?\})?", query):
            used = grouped | set(re.findall(r"(\w+)=", selector))
            assert used - {"instance"} <= {label for label, _ in exported[name]}, query
            for label, values in re.findall(r'(\w+)=~?"([\w|]*)"', selector):
                assert {(label, value) for value in values.split("|")} <= exported[name], query


def test_the_manual_lists_every_metric(stack):
    text = stack.client().request("GET", "/metrics").body.decode()
    listed = re.findall(r"`(larder_\w+)`", (TOP / "docs/operation.md").read_text())
    assert set(listed) == set(re.findall(r"^# TYPE (\w+)", text, re.M))
