"""Every route against every credential that must not pass, and against hostile names."""
import time

import pytest

from harness import jwts, wait_for
from harness.issuer import Issuer, ec_key, job_token
from harness.jwts import claims, es256, forgeries, hs512
from harness.routes import ROUTES, START, TOOL, new_values, served_routes
from harness.stack import Stack
from harness.tuist import TuistServer

APP, VICTIM = "acme/app", "acme/victim"
PUBLIC = "acme/open", "commons/any"

# These clients give up on the cache after an error, so a reader's upload is taken and dropped.
DISCARDING = {f"PUT {TOOL}/gradle/:id": 202, f"PUT {TOOL}/metro/:id": 202,
              f"PUT {TOOL}/files/*": 200}

# Each may do more in APP than the one before. The first two may do nothing there.
GROUPS = "unknown", "neighbours", "readers", "writers", "deleters"
FIRST_WELCOME = {"read": 2, "write": 3, "delete": 4}

every_route = pytest.mark.parametrize("name", served_routes())


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    """With its credentials, each by name, in the groups of GROUPS."""
    tuist, issuer = TuistServer(), Issuer()
    stack = Stack(tmp_path_factory.mktemp("matrix"), worker=False, SERVER_URL=tuist.url,
                  PUBLIC_READ="Acme/Open, acme/ap commons,acm", **jwts.SETTINGS).start()
    tuist.projects = {"member": [APP], "neighbour": [VICTIM, "acme/app2", "other/app"]}
    revoked = stack.add_token()
    assert stack.client(APP, revoked).put_cas("id", b"x").status == 204
    stack.ctl("token", "revoke", revoked)
    expired, expiry = stack.add_token("--expires", "1s"), time.time() + 1

    for repository, options in [("reader", ["--read-only"]), ("writer", []),
                                ("deleter", ["--allow-delete"]), ("removed", [])]:
        issuer.trust(stack, repository, *options, name=repository, scope=["--project", APP])
    issuer.trust(stack, VICTIM, "--allow-delete")
    stack.oidc = {name: issuer.token(name, life=86400)
                  for name in ("reader", "writer", "deleter", "removed", VICTIM)}
    jobs = {name: job_token(stack, token) for name, token in stack.oidc.items()}
    stack.ctl("trust", "remove", "removed")
    stack.ruleless = stack.oidc.pop("removed")

    def of_job(name):
        return {f"{name}'s OIDC token": stack.oidc[name], f"{name}'s job token": jobs[name]}

    stack.unknown = {
        "expired": expired, "expired OIDC": issuer.token("writer", life=-1),
        "forged OIDC": issuer.token("writer", "ec", ec_key()), "removed rule's": jobs["removed"],
        "OIDC for another audience": issuer.token("writer", aud="other"),
        "none": None, "unknown to the server": "unknown", "unknown here": "larder_" + "0" * 48,
        "revoked": revoked, "expired HS512": hs512(claims(write=[APP], life=-1)),
        "expired ES256": es256(claims(write=[APP], life=-1)), **forgeries(claims(write=[APP]))}
    stack.neighbours = {
        "another project's": stack.add_token("--project", VICTIM),
        "another account's": stack.add_token("--account", "acm"),
        "another project's JWT": es256(claims(write=[VICTIM])),
        "another project's at the server": "neighbour", "no rule's": stack.ruleless,
        "monitor": stack.add_token("--monitor"), **of_job(VICTIM)}
    stack.readers = {"read-only": stack.add_token("--read-only"),
                     "read-only JWT": hs512(claims(read=[APP], write=[VICTIM])),
                     **of_job("reader")}
    stack.writers = {"no-delete": stack.add_token("--no-delete"), **of_job("writer")}
    stack.deleters = {"the project's": stack.add_token("--project", APP, "--expires", "30d"),
                      "the project's JWT": es256(claims(write=[APP])),
                      "the project's at the server": "member", **of_job("deleter")}
    wait_for(lambda: time.time() > expiry + 0.05)
    with issuer:
        yield stack
    tuist.stop()
    stack.stop()


def prepare(stack, route, project):
    """Values with which the route succeeds."""
    values = new_values(project)
    for name in route.after:
        reply = ROUTES[name].send(stack, stack.token, values)
        assert reply.status == ROUTES[name].success, name
        if name == START:
            values["upload_id"] = reply.json()["upload_id"]
    return values


def contents(stack, but_for=None):
    """Every file, entry and part in the store, but for those of one project."""
    own = f"{but_for}/%"
    return (
        {path: path.stat().st_ino for path in stack.files() if f"/{but_for}/" not in str(path)},
        stack.sql("SELECT key, value FROM key_value_entries WHERE key NOT LIKE ?", own,
                  database="key_value"),
        stack.sql("SELECT id, number FROM multipart_sessions"
                  " LEFT JOIN multipart_parts ON session_id = id WHERE key NOT LIKE ?", own))


def expected(stack, name, group, what, token):
    """The status that a credential must get on a route."""
    route = ROUTES[name]
    if route.access == "open":
        return route.success
    if group == "unknown":
        return 401
    if route.access == "oidc":
        return 200 if token in stack.oidc.values() else 403 if token == stack.ruleless else 401
    if route.access == "admin":
        is_local = token.startswith("larder_") and not token.startswith("larder_job.")
        return route.success if what == "monitor" else 403 if is_local else 401
    if GROUPS.index(group) >= FIRST_WELCOME[route.access]:
        return route.success
    return DISCARDING.get(name, 403) if group == "readers" else 403


def test_every_route_has_a_request_here():
    assert sorted(served_routes()) == sorted(ROUTES), "add it to harness/routes.py"


@every_route
def test_only_the_right_credentials_pass(stack, name):
    route = ROUTES[name]
    cases = [(what, token, expected(stack, name, group, what, token), group == "readers")
             for group in GROUPS for what, token in getattr(stack, group).items()]
    welcome = {"full": stack.token} if route.access != "oidc" else {}
    values = prepare(stack, route, APP)
    before = contents(stack)
    for what, token, status, is_reader in cases:
        if status == route.success and not (is_reader and name in DISCARDING):
            welcome[what] = token
            continue
        reply = route.send(stack, token, values)
        assert reply.status == status and values["body"] not in reply.body, what
    assert contents(stack) == before

    for what, token in ({"none": None} if route.access == "open" else welcome).items():
        if route.access != "read":
            values = prepare(stack, route, APP)
        assert route.send(stack, token, values).status == route.success, what


@pytest.mark.parametrize("name", [
    name for name, route in ROUTES.items() if route.access in FIRST_WELCOME])
def test_anyone_may_read_a_public_project_and_only_its_tokens_write(stack, name):
    route = ROUTES[name]
    outsiders = [(None, 401), ("unknown", 401), (stack.unknown["revoked"], 401),
                 (stack.deleters["the project's"], DISCARDING.get(name, 403))]
    for project in PUBLIC:
        values = prepare(stack, route, project)
        before = contents(stack)
        for token, status in outsiders:
            reply = route.send(stack, token, values)
            assert reply.status == (route.success if route.access == "read" else status), token
        assert contents(stack) == before
        assert route.send(stack, stack.token, values).status == route.success


def hostile(good, theirs):
    """Spellings of a field that try to get from its value `good` to the victim's `theirs`."""
    yield from (".", "..", f"{good}/..", f"../{theirs}", f"{good}/../{theirs}", f"..\\{theirs}")
    yield from (f"{'../' * up}victim/cas/{theirs[:2]}/{theirs[2:4]}/{theirs}" for up in (2, 4))
    yield from (f"{good}\0", f"{good}\0/../{theirs}", f"{good}\n", f"{good}\r\nX-Injected: 1")


@pytest.mark.parametrize("name", [name for name, route in ROUTES.items() if route.fields])
def test_no_field_leads_out_of_the_project(stack, name):
    route = ROUTES[name]
    theirs, mine = prepare(stack, route, VICTIM), prepare(stack, route, APP)
    before = contents(stack, but_for=APP)

    # With full access, only the check of the names is in the way.
    for field in route.fields:
        for value in hostile(mine[field], theirs[field]):
            reply = route.send(stack, stack.token, {**mine, field: value})
            assert 400 <= reply.status < 500 or (field in route.free and reply.status < 300), (
                field, value)
            assert theirs["body"] not in reply.body and "X-Injected" not in reply.headers

    borrowed = {**theirs, "project": "app", "body": mine["body"]}
    reply = route.send(stack, stack.deleters["the project's"], borrowed)
    assert reply.status < 500 and theirs["body"] not in reply.body
    assert contents(stack, but_for=APP) == before
