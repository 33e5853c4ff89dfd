"""The rules and scripts of docs/ci.md, run as they stand against an issuer on loopback."""
import re
import shlex
import subprocess

import pytest
import yaml

from harness import TOP, new_project
from harness.issuer import Issuer, rights
from harness.stack import clean_env

pytestmark = pytest.mark.uninstrumented

# It shows what it was given.
BAZEL = 'bazel() { printf "bazel:%s\\n" "$@"; }\n'


@pytest.fixture
def issuer():
    with Issuer() as issuer:
        yield issuer


def follow(section, stack, issuer, app):
    """Adds a section's rules, and returns its workflow."""
    text = (TOP / "docs/ci.md").read_text().split(f"\n## {section}\n")[1].split("\n## ")[0]
    blocks = dict(re.findall(r"^```(\w+)\n(.*?)^```", text.replace("acme/app", app), re.M | re.S))
    rules = re.sub(r"https://\S+", issuer.url, blocks["sh"]).replace("\\\n", "")
    for _, trust, add, name, *options in map(shlex.split, rules.splitlines()):
        stack.ctl(trust, add, name := f"{name}-{app.split('/')[0]}", *options)
        issuer.rules.append((stack, name))
    return yaml.safe_load(blocks.get("yaml", ""))


def run(script, **variables):
    return subprocess.run(["bash", "-eo", "pipefail", "-c", BAZEL + script], text=True,
                          env=clean_env(**variables), capture_output=True)


def rights_of_build(done, stack, app):
    """None if it ran without the cache."""
    arguments = re.findall("^bazel:(.*)", done.stdout, re.M)
    assert done.returncode == 0 and arguments[:2] == ["build", "//..."], done.stderr
    if not arguments[2:]:
        return None
    cache, header = arguments[2:]
    assert cache == f"--remote_cache={stack.url}/cache/{app}/bazel"
    return rights(stack, header.removeprefix("--remote_header=Authorization=Bearer "), app)


def test_the_workflow_for_github(stack, issuer, tmp_path):
    def build(repository, **claims):
        token = issuer.token(repository, **claims)
        issuer.answer = {"/token?v=2&audience=larder": (200, {"value": token})}.get
        file.write_text("")
        done = run(sign_in["run"], LARDER_URL=stack.url, GITHUB_ENV=file,
                   ACTIONS_ID_TOKEN_REQUEST_URL=f"{issuer.url}/token?v=2",
                   ACTIONS_ID_TOKEN_REQUEST_TOKEN="runner")
        variables = dict(line.split("=") for line in file.read_text().splitlines())
        assert done.stdout.split() == [f"::add-mask::{value}" for value in variables.values()]
        assert done.returncode == 0 or sign_in["continue-on-error"]
        return rights_of_build(run(last["run"], LARDER_URL=stack.url, **variables), stack, app)

    app, file = new_project(), tmp_path / "env"
    _, sign_in, last = follow("GitHub Actions", stack, issuer, app)["jobs"]["build"]["steps"]
    assert build(app, event_name="push") == "rw"
    assert build(app, event_name="pull_request", ref="refs/pull/7/merge") == "r"
    assert build(app, event_name="pull_request_target") == "r"
    assert build("someone/else", event_name="push") is None


def test_the_workflow_for_gitlab(stack, issuer):
    def build(**claims):
        token = issuer.token(None, **{
            "project_path": app, "ref": "main", "ref_path": "refs/heads/main",
            "ref_protected": "true", "pipeline_source": "push", **wanted, **claims})
        return rights_of_build(
            run("".join(job["script"]), LARDER_URL=stack.url, **{variable: token}), stack, app)

    app = new_project()
    job = follow("GitLab", stack, issuer, app)["build"]
    [(variable, wanted)] = job["id_tokens"].items()
    assert build() == "rw"
    assert build(pipeline_source="merge_request_event") == build(ref_path="refs/tags/main") == "r"
    assert build(project_path="someone/else") is None


def test_the_rule_for_buildkite(stack, issuer):
    app = new_project()
    follow("Buildkite", stack, issuer, app)
    for branch, expected in ("main", "rw"), ("topic", 403):
        token = issuer.token(
            None, organization_slug="acme", pipeline_slug="app", build_branch=branch)
        assert rights(stack, token, app) == expected
