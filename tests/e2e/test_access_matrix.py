"""Every route against every credential that must not pass, and against hostile names."""
import pytest

from harness import jwts
from harness.jwts import claims, es256, forgeries, hs512
from harness.routes import ROUTES, START, TOOL, new_values, served_routes
from harness.stack import Stack
from harness.tuist import TuistServer

APP, VICTIM = "acme/app", "acme/victim"
PUBLIC = "acme/open", "commons/any"

# These clients give up on the cache after an error, so a reader's upload is taken and dropped.
DISCARDING = {f"PUT {TOOL}/gradle/:id": 202, f"PUT {TOOL}/metro/:id": 202,
              f"PUT {TOOL}/files/*": 200}

every_route = pytest.mark.parametrize("name", served_routes())


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    """With its credentials, each by name: `unknown`, `neighbours`, `readers` and `writers`."""
    tuist = TuistServer()
    stack = Stack(tmp_path_factory.mktemp("matrix"), worker=False, SERVER_URL=tuist.url,
                  PUBLIC_READ="Acme/Open, acme/ap commons,acm", **jwts.SETTINGS).start()
    tuist.projects = {"member": [APP], "neighbour": [VICTIM, "acme/app2", "other/app"]}
    revoked = stack.add_token()
    assert stack.client(APP, revoked).put_cas("id", b"x").status == 204
    stack.ctl("token", "revoke", revoked)

    stack.unknown = {
        "none": None, "unknown to the server": "unknown", "unknown here": "larder_" + "0" * 48,
        "revoked": revoked, "expired HS512": hs512(claims(write=[APP], life=-1)),
        "expired ES256": es256(claims(write=[APP], life=-1)), **forgeries(claims(write=[APP]))}
    stack.neighbours = {
        "another project's": stack.add_token("--project", VICTIM),
        "another account's": stack.add_token("--account", "acm"),
        "another project's JWT": es256(claims(write=[VICTIM])),
        "another project's at the server": "neighbour"}
    stack.readers = {"read-only": stack.add_token("--read-only"),
                     "read-only JWT": hs512(claims(read=[APP], write=[VICTIM]))}
    stack.writers = {"the project's": stack.add_token("--project", APP),
                     "the project's JWT": es256(claims(write=[APP])),
                     "the project's at the server": "member"}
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


def refusals(stack, name):
    """(what, token, status) for each credential that the route must turn down."""
    access = ROUTES[name].access
    groups = [] if access == "open" else [(stack.unknown, 401)]
    if access in ("read", "write"):
        groups += [(stack.neighbours, 403)]
    if access == "write":
        groups += [(stack.readers, DISCARDING.get(name, 403))]
    if access == "admin":
        known = {**stack.neighbours, **stack.readers, **stack.writers}
        groups += [({what: token}, 403 if token.startswith("larder_") else 401)
                   for what, token in known.items()]
    return [(what, token, status) for group, status in groups for what, token in group.items()]


def test_every_route_has_a_request_here():
    assert sorted(served_routes()) == sorted(ROUTES), "add it to harness/routes.py"


@every_route
def test_only_the_right_credentials_pass(stack, name):
    route = ROUTES[name]
    values = prepare(stack, route, APP)
    before = contents(stack)
    for what, token, status in refusals(stack, name):
        reply = route.send(stack, token, values)
        assert reply.status == status and values["body"] not in reply.body, what
    assert contents(stack) == before

    welcome = {"open": {"none": None}, "admin": {"full": stack.token}, "write": stack.writers,
               "read": {**stack.readers, **stack.writers}}[route.access]
    for what, token in welcome.items():
        assert route.send(stack, token, prepare(stack, route, APP)).status == route.success, what


@pytest.mark.parametrize("name", [
    name for name, route in ROUTES.items() if route.access in ("read", "write")])
def test_anyone_may_read_a_public_project_and_only_its_tokens_write(stack, name):
    route = ROUTES[name]
    outsiders = [(None, 401), ("unknown", 401), (stack.unknown["revoked"], 401),
                 (stack.writers["the project's"], DISCARDING.get(name, 403))]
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
    reply = route.send(stack, stack.writers["the project's"], borrowed)
    assert reply.status < 500 and theirs["body"] not in reply.body
    assert contents(stack, but_for=APP) == before
