"""Trust rules: which OIDC tokens get what, and larderctl trust."""
import hmac
import re
import shlex
import subprocess
import time

import jwt
import pytest

from harness import BUILD, new_project, sha256, wait_for
from harness.issuer import Issuer, ec_key, exchange, job_token, rights, rsa_key
from harness.jwts import forged, public_pem
from harness.reapi import Reapi, pb
from harness.stack import Stack
from harness.tuist import TuistServer


@pytest.fixture(scope="module")
def issuer():
    with Issuer() as issuer:
        issuer.keys["weak"] = rsa_key("weak", 1024)
        yield issuer


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    """With a Tuist server, which must never see a CI job's token."""
    tuist = TuistServer()
    stack = Stack(tmp_path_factory.mktemp("trust"), worker=False, SERVER_URL=tuist.url).start()
    stack.tuist = tuist
    yield stack
    tuist.stop()
    stack.stop()


@pytest.fixture
def app(stack):
    stack.tuist.calls.clear()
    return new_project()


@pytest.mark.parametrize("kid", ["rsa", "ec"])
def test_main_writes_and_a_pull_request_only_reads(stack, issuer, app, kid):
    issuer.trust(stack, app, "--claim", "ref=refs/heads/main")
    issuer.trust(stack, app, "--read-only")
    assert rights(stack, issuer.token(app, kid), app) == "rw"
    assert rights(stack, issuer.token(app, kid, ref="refs/pull/7/merge"), app) == "r"
    assert rights(stack, issuer.token(app, kid), f"{app}2") == 403
    assert rights(stack, issuer.token("someone/else", kid), app) == 403
    assert stack.client(app, issuer.token(app, kid)).clean().is_error(403)
    assert stack.tuist.calls == []


def test_a_token_gets_the_most_that_any_rule_gives_for_each_project(stack, issuer, app):
    account = app.split("/")[0]
    issuer.trust(stack, app, "--allow-delete", scope=["--project", f"{account}/scratch"])
    issuer.trust(stack, app, "--read-only", scope=["--account", account])
    issuer.trust(stack, app, "--no-delete")
    oidc = issuer.token(app)
    for token in oidc, job_token(stack, oidc):
        assert [rights(stack, token, project) for project in (
            f"{account}/scratch", app, f"{account}/other", f"{account}x/app")] == [
                "rwd", "rw", "r", 403]


@pytest.mark.parametrize("pattern, matching, others", [
    ("main", ["main"], ["Main", "main2", "xmain", "mai", "", "main\0x", "*", ["main"], None]),
    ("refs/tags/v*", ["refs/tags/v", "refs/tags/v1/x"], ["refs/tags/", "x/refs/tags/v1"]),
    ("a*b*c", ["abc", "abbcbc", "a*b:c"], ["acb", "abcd"]),
    ("v?.[0-9]\\", ["v?.[0-9]\\"], ["v1.2", "v1.2\\"]),
    ("a=b c", ["a=b c"], ["a"]),
    ("", [""], ["x", None]),
    ("*", ["", "x", 1], [None, {}, []]),
    ("74", [74, "74"], [740, 74.5, "074"]),
    ("true", [True, "true"], [False, 1]),
])
def test_a_claim_matches_exactly_or_by_a_star(stack, issuer, app, pattern, matching, others):
    issuer.trust(stack, app, "--claim", f"it={pattern}")
    for values, status in (matching, 200), (others, 403):
        for value in values:
            assert exchange(stack, issuer.token(app, "ec", it=value)).status == status, value


def test_a_token_that_is_forged_stale_or_for_others_is_refused_and_told_why(stack, issuer, app):
    def mac(text):
        return hmac.digest(public_pem(issuer.keys["rsa"]).encode(), text, "sha256")

    issuer.trust(stack, app)
    good, theirs = issuer.claims(app), issuer.token("someone/else").split(".")
    for why, tokens in {
        "not signed by a key": [
            issuer.token(app, key=rsa_key("another")), issuer.token(app, "ec", ec_key()),
            issuer.token(app, "unlisted", ec_key()), issuer.token(app, "weak"),
            issuer.token(app, "ec", issuer.keys["rsa"]),
            issuer.token(app, "rsa", issuer.keys["ec"]),
            issuer.token("someone/else", key=rsa_key("another")),
            ".".join([theirs[0], issuer.token(app).split(".")[1], theirs[2]]),
            forged(good, "RS256", lambda text: b""), forged(good, "ES256", lambda text: bytes(64))],
        "neither RS256 nor ES256": [
            forged(good, "none", lambda text: b""), forged(good, "HS256", mac),
            jwt.encode(good, issuer.keys["rsa"], "PS256"),
            jwt.encode(good, issuer.keys["rsa"], "RS256", {"crit": ["x"]})],
        "expired, or is not valid yet": [
            issuer.token(app, life=-1), issuer.token(app, nbf=int(time.time()) + 3600),
            issuer.token(app, exp="never")],
        "no expiry": [issuer.token(app, exp=None)],
        "audience": [issuer.token(app, aud=aud) for aud in ("larder2", ["other"], None)],
    }.items():
        for token in tokens:
            assert rights(stack, token, app) == 401, why
            reply = exchange(stack, token)
            assert reply.is_error(401) and why in reply.json()["message"]
    assert stack.tuist.calls == []

    for token in (issuer.token(app, aud=["other", "larder"]),
                  issuer.token(app, iss=f"{issuer.url}/"),
                  issuer.token(app, None, issuer.keys["ec"]),
                  issuer.token(app, nbf=int(time.time()) + 30)):
        assert rights(stack, token, app) == "rw"


def test_the_log_says_how_a_signed_token_differs_from_the_rules(stack):
    with Issuer() as issuer:
        first = issuer.trust(stack, "a/b", "--claim", "ref=refs/heads/main")
        second = issuer.trust(stack, "a/b", "--claim", "environment=*")
        exchange(stack, issuer.token("a/b", key=rsa_key("another"), ref="forged"))
        assert exchange(stack, issuer.token("a/b", ref="topic")).is_error(403)
    assert (f'repo:a/b:ref:topic matches no trust rule: for {first}, ref is "topic"; '
            f'for {second}, environment is missing\n') in stack.log()
    assert "forged" not in stack.log()


def test_an_issuer_that_no_rule_names_is_never_called(stack, issuer, app):
    issuer.trust(stack, app)
    with Issuer() as other:
        lure = jwt.encode(issuer.claims(app), other.keys["ec"], "ES256",
                          {"jku": f"{other.url}/keys", "x5u": f"{other.url}/keys"})
        for token in other.token(app), issuer.token(app, iss=f"{issuer.url}/other"), lure:
            assert rights(stack, token, app) == 401 and exchange(stack, token).status == 401
        assert other.calls == [] and not any("other" in path for path in issuer.calls)


def test_one_issuers_key_does_not_serve_anothers_rule(stack, issuer, app):
    issuer.trust(stack, app)
    with Issuer() as other:
        other.trust(stack, app, "--read-only")
        assert rights(stack, other.token(app, "ec"), app) == "r"
        assert rights(stack, other.token(app, "ec", iss=issuer.url), app) == 401


def test_adding_and_removing_a_rule_counts_at_once(stack, app):
    with Issuer() as issuer:
        token = issuer.token(app)
        assert rights(stack, token, app) == 401
        reader = issuer.trust(stack, app, "--read-only")
        assert rights(stack, token, app) == "r"
        writer = issuer.trust(stack, app)
        assert rights(stack, token, app) == "rw"
        stack.ctl("trust", "remove", writer)
        assert rights(stack, token, app) == "r"
        stack.ctl("trust", "remove", reader)
        assert rights(stack, token, app) == 401
        assert "no such rule" in stack.ctl("trust", "remove", reader, check=False).stderr


def test_a_change_of_rules_spares_what_the_tuist_server_has_granted(stack, issuer, app):
    stack.tuist.projects["member"] = [app]
    assert rights(stack, "member", app) == "rwd"
    issuer.trust(stack, app)
    assert rights(stack, "member", app) == "rwd" and len(stack.tuist.calls) == 1


def test_a_verified_token_is_remembered_but_not_past_its_expiry(stack, issuer, app):
    issuer.trust(stack, app)
    client, began = stack.client(app, issuer.token(app)), time.monotonic()
    before = stack.metric("auth_decisions_total", source="jwt")
    assert {client.get_cas("absent").status for _ in range(30)} == {404}
    verified = stack.metric("auth_decisions_total", source="jwt") - before
    assert 1 <= verified <= 2 + (time.monotonic() - began) // 3

    expiry = time.time() + 0.5
    client.token = issuer.token(app, exp=expiry)
    assert client.get_cas("absent").status == 404 or time.time() > expiry - 0.1
    wait_for(lambda: time.time() > expiry + 0.05)
    assert client.get_cas("absent").status == 401


def test_the_log_names_the_rule_and_the_job_and_no_token(stack, issuer, app):
    issuer.trust(stack, app, "--read-only")
    rule = issuer.trust(stack, app)
    for sub, shown in [("repo:a/b:ref:refs/heads/main", " repo:a/b:ref:refs/heads/main"),
                       ("é x\n" + "y" * 300, " %C3%A9%20x%0A" + "y" * 159), (None, "")]:
        oidc = issuer.token(app, sub=sub)
        for token in oidc, job_token(stack, oidc):
            tag = stack.client(app, token).put_cas("id", b"x").headers["X-Request-Id"]
            [writer] = wait_for(lambda: re.findall(rf"={tag} .* writer=(.*)", stack.log()))
            assert writer == f"trust:{rule}{shown}"
            assert token[-32:] not in stack.log()


def test_a_grpc_call_with_no_instance_goes_to_the_rules_project(stack, issuer, app):
    issuer.trust(stack, app)
    oidc = issuer.token(app)
    for token in oidc, job_token(stack, oidc):
        body = token.encode()
        api = Reapi(stack.grpc_port, token, "")
        with api.channel:
            api.write(pb.Digest(hash=sha256(body), size_bytes=len(body)), body)
        assert stack.client(app).tool("GET", f"bazel/cas/{sha256(body)}").is_hit(body)


def test_the_list_shows_each_rule_and_not_its_key(stack, issuer, app):
    rule = issuer.trust(stack, app, "--claim", "ref=refs/*", "--lifetime", "90m")
    listing = stack.ctl("trust", "list").stdout
    assert re.search(rf"^{rule} +no-delete +{app} +90 min +larder +{issuer.url} +"
                     rf"repository={app} ref=refs/\*$", listing, re.M)
    assert not re.search("[0-9a-f]{32}", listing)
    assert (stack.data / "tokens/trust.json").stat().st_mode & 0o077 == 0

    again = stack.ctl("trust", "add", rule, "--issuer", issuer.url, "--audience", "a", "--claim",
                      "b=c", check=False)
    assert again.returncode == 1 and "is taken" in again.stderr
    assert stack.ctl("trust", "list").stdout == listing


def test_rules_that_are_added_at_once_are_all_kept(stack, issuer):
    names = [f"at-once-{number}" for number in range(8)]
    for process in [subprocess.Popen(
            [BUILD / "larderctl", "--config", "/dev/null", "trust", "add", name, "--issuer",
             issuer.url, "--audience", "a", "--claim", "b=c"], env=stack.env()) for name in names]:
        assert process.wait() == 0
    assert set(names) <= set(stack.ctl("trust", "list").stdout.split())


GOOD = "add name --issuer https://127.0.0.1 --audience larder"


@pytest.mark.parametrize("args, complaint", [
    ("", "takes add"), ("remove", "name"), ("list more", "unexpected"),
    *((f"{GOOD} {claims}", "every job of the issuer") for claims in (
        "", "--claim sub=*", "--claim sub=** --claim aud=larder", "--claim iss=https://127.0.0.1")),
    *((f"{GOOD} --claim {claim}", "NAME=VALUE") for claim in ("repository", "=x", "'a=b\nc'")),
    (f"{GOOD} --claim ref=a --claim ref=b", "once"),
    (GOOD + "".join(f" --claim c{number}=x" for number in range(17)), "at most 16"),
    (f"{GOOD} --claim a=b --read-only --allow-delete", "neither"),
    (f"{GOOD} --claim a=b --project acme", "ACCOUNT/PROJECT"),
    (f"{GOOD} --claim a=b --monitor", "unexpected"),
    *((f"{GOOD} --claim a=b --lifetime {life}", "duration") for life in ("2", "25h", "0s")),
    ("add name --issuer https://127.0.0.1 --claim a=b", "audience"),
    *((f"add {name} --issuer https://127.0.0.1 --audience a --claim a=b", "name")
      for name in ("", "'a b'", "a~b", "x" * 65)),
    *((f"add name --issuer={url} --audience a --claim a=b", "issuer") for url in (
        "", "ci.invalid", "http://ci.invalid", "http://127.0.0.1.invalid",
        "http://localhost.invalid", "http://127.0.0.1@ci.invalid", "https://u:p@127.0.0.1",
        "https://127.0.0.1/?a", "https://127.0.0.1/#a", "ftp://127.0.0.1", "https://")),
])
def test_a_mistaken_command_makes_no_rule(tmp_path, args, complaint):
    idle = Stack(tmp_path)
    done = idle.ctl("trust", *shlex.split(args), check=False)
    assert (done.returncode, done.stdout) == (2, "") and complaint in done.stderr
    assert not idle.data.exists()


def test_damaged_rules_give_nothing_and_are_not_overwritten(stack, issuer, app):
    issuer.trust(stack, app)
    file = stack.data / "tokens/trust.json"
    whole = file.read_bytes()
    try:
        file.write_bytes(whole[:-1])
        assert rights(stack, issuer.token(app), app) == 503 and stack.tuist.calls == []
        assert rights(stack, stack.token, app) == "rwd"
        assert "cannot read the trust rules" in stack.log()
        assert "damaged" in stack.ctl("trust", "remove", "any", check=False).stderr
        assert file.read_bytes() == whole[:-1]
    finally:
        file.write_bytes(whole)
    assert rights(stack, issuer.token(app), app) == "rw"
