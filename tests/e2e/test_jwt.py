"""JSON Web Tokens, verified on the node. tests/unit/jwt.c has more on the claims."""
import pytest
from cryptography.hazmat.primitives.asymmetric import ec

from harness import wait_for
from harness.blobs import Blob
from harness.jwts import KEY, SETTINGS, claims, es256, forgeries, hs512, public_pem
from harness.processes import complaint_of_app
from harness.stack import Stack

APP = ["acme/app"]


def rights(stack, token):
    """The statuses of a read, which is a miss if it is allowed, and of a write."""
    blob = Blob(stack.client("acme/app", token))
    return blob.get().status, blob.put(b"x").status


@pytest.mark.parametrize("sign", [hs512, es256])
def test_a_cache_token_is_judged_without_the_server(make_stack, tuist, sign):
    stack = make_stack(SERVER_URL=tuist.url, **SETTINGS)
    many = [f"acme/project-{number}" for number in range(800)]
    for given, expected in [
        (claims(write=APP), (404, 204)),
        (claims(read=APP), (404, 403)),
        (claims(write=["acme/other"]), (403, 403)),
        (claims(cache_payment_required=["acme"]), (402, 402)),
        (claims(write=many + APP), (404, 204)),
        ({"iss": "tuist", "projects": APP}, (404, 204)),
    ]:
        assert rights(stack, sign(given)) == expected, given
    assert tuist.calls == []


def test_what_the_node_cannot_judge_goes_on_to_the_server(make_stack, tuist):
    stack = make_stack(SERVER_URL=tuist.url, **SETTINGS)
    for token in (hs512({"projects": ["acme/other"]}), hs512(claims(typ="access")),
                  hs512(claims(), "a key that this node was not given")):
        tuist.projects[token] = APP
        assert rights(stack, token) == (404, 204)
    assert len(tuist.calls) == 3


def test_without_a_server_the_node_has_the_last_word(make_stack):
    stack = make_stack(**SETTINGS)
    assert rights(stack, hs512({"projects": ["acme/other"]})) == (403, 403)
    for name, token in forgeries(claims(write=APP)).items():
        assert rights(stack, token) == (401, 401), name


def test_each_of_several_keys_is_good_until_it_is_taken_away(make_stack):
    new = ec.generate_private_key(ec.SECP256R1())
    tokens = [es256(claims(write=APP), key) for key in (KEY, new)] + [hs512(claims(write=APP))]
    stack = make_stack(CACHE_TOKEN_PUBLIC_KEY=public_pem(KEY) + public_pem(new))
    assert [rights(stack, token)[1] for token in tokens] == [204, 204, 401]
    stack.restart(CACHE_TOKEN_PUBLIC_KEY=public_pem(new).replace("\n", "\\n"))
    assert [rights(stack, token)[1] for token in tokens] == [401, 204, 401]


def test_a_key_on_another_curve_stops_start_up(tmp_path):
    pem = public_pem(ec.generate_private_key(ec.SECP384R1()))
    env = Stack(tmp_path, CACHE_TOKEN_PUBLIC_KEY=pem).env()
    assert "must be one or more P-256 public keys" in complaint_of_app(env)


@pytest.mark.parametrize("settings", [SETTINGS, {}], ids=["verified here", "by the server"])
def test_no_grant_outlives_its_token(make_stack, tuist, settings):
    stack = make_stack(SERVER_URL=tuist.url, **settings)

    def fresh_token_that_worked():
        token = hs512(claims(write=APP, life=2))
        tuist.projects = {token: APP}
        return rights(stack, token) == (404, 204) and token

    token = wait_for(fresh_token_that_worked)
    tuist.projects = {}
    wait_for(lambda: rights(stack, token) == (401, 401), "the token to expire")
