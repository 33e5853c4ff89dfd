"""Trading an OIDC token for a job token."""
import re
import shutil
import time

import pytest

from harness import new_project, wait_for
from harness.cluster import Cluster
from harness.issuer import EXCHANGE, Issuer, exchange, job_token, rights


@pytest.fixture(scope="module")
def issuer():
    with Issuer() as issuer:
        yield issuer


@pytest.fixture
def app():
    return new_project()


def test_the_exchange_works_behind_every_front_server(any_stack, issuer, app):
    issuer.trust(any_stack, app)
    oidc = issuer.token(app, groups=[f"group/number-{number}" for number in range(200)])
    reply = exchange(any_stack, oidc)
    assert reply.json()["expires_in"] == 6 * 3600 and reply.headers["Cache-Control"] == "no-store"
    plain = exchange(any_stack, oidc, headers={"Accept": "text/plain"}).body.decode()
    for token in oidc, reply.json()["token"], plain:
        assert re.fullmatch(r"[\w.~-]+", token) and rights(any_stack, token, app) == "rw"
    assert exchange(any_stack, issuer.token("someone/else")).is_error(403)


def test_a_job_token_outlives_the_oidc_token_and_ends_on_time(stack, issuer, app):
    def trade():
        oidc = issuer.token(app, exp=time.time() + 1)
        reply = exchange(stack, oidc)
        return reply.status == 200 and (oidc, reply.json()["token"])

    issuer.trust(stack, app)
    oidc, token = wait_for(trade, "an exchange within a second")
    brief = job_token(stack, issuer.token(app), "?lifetime=1s")
    expiry = time.time() + 1
    stack.client(app, brief).get_cas("remembered")
    wait_for(lambda: time.time() > expiry + 0.05)
    assert [rights(stack, each, app) for each in (oidc, token, brief)] == [401, "rw", 401]


def test_the_lifetime_is_the_least_of_the_jobs_wish_and_its_rules(stack, issuer, app):
    issuer.trust(stack, app, "--lifetime", "24h", "--read-only")
    issuer.trust(stack, app, "--lifetime", "2h", "--claim", "ref=refs/heads/main")
    for ref, query, seconds in [("main", "", 7200), ("main", "?lifetime=30d", 7200),
                                ("main", "?lifetime=90m", 5400), ("topic", "", 86400)]:
        reply = exchange(stack, issuer.token(app, ref=f"refs/heads/{ref}"), query)
        assert reply.json()["expires_in"] == seconds
    for wish in "0", "-1h", "soon", "9" * 30, "9" * 40:
        assert exchange(stack, issuer.token(app), f"?lifetime={wish}").is_error(400)


def test_only_an_oidc_token_can_be_traded(stack, issuer, app):
    issuer.trust(stack, app)
    for token in None, stack.token, job_token(stack, issuer.token(app)):
        assert exchange(stack, token).is_error(401)


def test_a_job_token_loses_a_removed_rule_for_good_and_gains_no_new_one(stack, issuer, app):
    reader, writer = issuer.trust(stack, app, "--read-only"), issuer.trust(stack, app)
    token = job_token(stack, issuer.token(app))
    assert rights(stack, token, app) == "rw"
    stack.ctl("trust", "remove", writer)
    assert rights(stack, token, app) == "r"
    issuer.trust(stack, app, "--allow-delete", name=writer)
    assert rights(stack, token, app) == "r"
    stack.ctl("trust", "remove", reader)
    assert rights(stack, token, app) == 401


def test_an_altered_job_token_gains_nothing(stack, issuer, app):
    reader = issuer.trust(stack, app, "--read-only")
    writer = issuer.trust(stack, app, "--claim", "ref=refs/heads/main")
    head, signed = job_token(stack, issuer.token(app, ref="refs/pull/1/merge")).split("~")
    mains = job_token(stack, issuer.token(app)).split("~")[2]
    assert rights(stack, f"{head}~{signed}~{mains}", app) == "r"
    for token in (head, f"{head}~", f"{head}~{signed[:-1]}", f"{head}~{reader}.",
                  f"{head}00~{signed}", f"{head.replace('.', '.1', 1)}~{signed}",
                  f"{head}~{signed.replace(reader, writer)}"):
        assert rights(stack, token, app) == 401, token


def test_nothing_is_stored_for_a_job_token(stack, issuer, app):
    def files():
        return sorted(stack.data.glob("token*/*"))

    issuer.trust(stack, app)
    before = files()
    assert rights(stack, job_token(stack, issuer.token(app)), app) == "rw"
    assert files() == before


def test_a_job_token_is_good_on_every_node_that_has_a_copy_of_the_rules(
        tmp_path, bucket, issuer, app):
    def copy_rules():
        for node in others:
            shutil.copytree(first.data / "tokens", node.data / "tokens", dirs_exist_ok=True)

    with Cluster(tmp_path, bucket) as cluster:
        first, *others = cluster.start().nodes
        rule = issuer.trust(first, app)
        copy_rules()
        client = cluster.client(app)
        client.token = issuer.token(app)
        client.token = client.request("POST", EXCHANGE, b"").json()["token"]
        assert client.put_cas("id", b"x").status == 204
        assert [rights(node, client.token, app) for node in cluster.nodes] == ["rw"] * 3

        first.ctl("trust", "remove", rule)
        copy_rules()
        wait_for(lambda: all(node.client(app, client.token).get_cas("id").status == 401
                             for node in cluster.nodes), "the token to end")
