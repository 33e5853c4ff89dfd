"""/status, a project's page and /: what they say, and how they look in a real browser."""
import html
import json
import re
import subprocess

import pytest

from harness import MIB, TOP, free_ports, sha256, wait_for
from harness.browser import Browser
from harness.client import Client
from harness.reapi import Reapi

HOUR = 3600
LIKE_A_BROWSER = {"Accept": "text/html,*/*;q=0.8"}


def plain(markup):
    return html.unescape(re.sub("<[^>]*>", "", markup))


class Page:
    def __init__(self, stack, project=None, headers=None):
        target = f"/status?project={project}" if project else "/status"
        reply = stack.client().request("GET", target, headers=headers)
        assert reply.status == 200
        self.sections = dict(re.findall(r"<section id=(\w+)[^>]*>(.*?)</section>",
                                        reply.body.decode(), re.S))

    def text(self, id):
        return plain(self.sections[id])

    def rows(self, id):
        """The cells of a section's table, by the first of each row."""
        rows = self.sections[id].split("</table>")[0].split("<tr>")[2:]
        cells = [[plain(cell) for cell in re.split("<td[^>]*>", row)[1:]] for row in rows]
        return {first: rest for first, *rest in cells}


def look_up(client, tool, hits, misses, size=64 * 1024):
    assert client.tool("PUT", f"{tool}/abcd", bytes(size)).status == 201
    for key, status in [("abcd", 200)] * hits + [("dcba", 404)] * misses:
        assert client.tool("GET", f"{tool}/{key}").status == status


def test_a_build_tools_token_does_not_see_it(stack):
    for target in "/status", "/status?project=acme/app":
        reply = stack.client(token=None).request("GET", target)
        assert reply.status == 401 and reply.headers["WWW-Authenticate"].startswith("Basic ")
        for limit in ["--read-only"], ["--account", "acme"]:
            assert stack.client(token=stack.add_token(*limit)).request("GET", target).is_error(403)


def test_a_name_that_is_no_project_is_refused(stack):
    for name in "acme", "a/b/c", "../x", "a/%00", "other":
        assert stack.client().request("GET", f"/status?project={name}").is_error(422)


def test_names_and_hosts_stay_text(make_stack):
    stack = make_stack(worker=False)
    stack.client("<script>/a&b'$(x)").put_cas("A", b"x")
    hostile = dict.fromkeys(["Host", "X-Forwarded-Prefix"], "x\"><i>$(x)")
    link = "?project=%3Cscript%3E/a%26b%27%24%28x%29"
    node, project = (stack.client().request("GET", target, headers=hostile).body.decode()
                     for target in ("/status", f"/status{link}"))
    assert f"href='{link}'" in node
    for page in node, project:
        assert "&#60;script&#62;/a&#38;b&#39;" in page
        assert page.count("<script") == 1 and "<i>" not in page
    assert "$(" not in "".join(re.findall("<pre>.*?</pre>", project, re.S))


def test_the_urls_that_it_gives_work(any_stack):
    project = any_stack.client().project
    lines = Page(any_stack, project).text("setup")
    tools = re.findall(rf"{any_stack.url}(/cache/{project}/(\w+))", lines)
    paths = dict(gradle="abcd", bazel=f"cas/{sha256(b'x')}", ccache="ab", sccache="a/bc",
                 metro="ab", maven="a/b", files="a/b", nx="v1/cache/1", turbo="v8/artifacts/1")
    assert sorted(tool for _, tool in tools) == sorted(paths)
    client = Client(any_stack.port, any_stack.token, None)
    for base, tool in tools:
        client.request("PUT", f"{base}/{paths[tool]}", b"x")
        assert client.request("GET", f"{base}/{paths[tool]}").is_hit(b"x")

    # Each of these is one of the page's tools, with a size.
    rows = Page(any_stack, project).rows("tools")
    assert len(rows) == len(paths) and "Other" not in rows
    assert all(row[-1].endswith("KiB") for row in rows.values())


def test_the_lines_set_all_that_the_manuals_do(stack):
    lines = Page(stack, "acme/app").text("setup")
    manual = dict(re.findall(r"^## (.*?)\n(.*?)(?=^## )", (TOP / "docs/clients.md").read_text(),
                             re.M | re.S))
    for tool in "Tuist", "ccache", "sccache", "Turborepo", "Nx", "Maven":
        names = re.findall(r"(?:-D[\w.]+|\b[A-Z_]+)=\w*", manual[tool].split("```")[1])
        assert names and all(name.removesuffix("https") in lines for name in names), tool


def test_a_proxy_can_name_the_url_in_headers(stack):
    headers = {"X-Forwarded-Proto": "https, http", "X-Forwarded-Host": "ci.example.com:8443, inner",
               "X-Forwarded-Prefix": "/tools/larder/"}
    lines = Page(stack, "acme/app", headers).text("setup")
    assert '"https://ci.example.com:8443/tools/larder/cache/acme/app/nx"' in lines
    assert 'ENDPOINT="https://ci.example.com:8443/tools/larder"' in lines


def test_the_root_welcomes_a_browser_and_no_tool(any_stack):
    client = any_stack.client(token=None)
    reply = client.request("GET", "/", headers=LIKE_A_BROWSER)
    assert reply.status == 200 and reply.headers.get_content_type() == "text/html"
    assert b"<a href=status>" in reply.body
    assert f"{any_stack.url}/cache/ACCOUNT/PROJECT/gradle/" in plain(reply.body.decode())
    assert client.request("GET", "/").is_error(404)
    assert client.request("GET", "/nothing", headers=LIKE_A_BROWSER).is_error(404)
    assert client.request("PUT", "/", b"x", LIKE_A_BROWSER).is_error(404)


def test_each_project_and_tool_has_its_figures_of_the_last_day(make_stack, faults):
    stack = make_stack(worker=False, **faults.settings)
    app, web = stack.client("acme/app"), stack.client("acme/web")
    look_up(app, "gradle", 9, 0)
    look_up(app, "ccache", 0, 1, size=MIB)
    look_up(web, "gradle", 1, 10)
    assert stack.client("acme/web", "wrong").tool("GET", "gradle/abcd").status == 401
    assert stack.client(token=None).request("GET", "/", headers=LIKE_A_BROWSER).status == 200

    page = Page(stack)
    assert "47.6% 10 hits, 11 misses" in page.text("hits")
    projects = page.rows("projects")
    assert list(projects) == ["acme/web", "acme/app"]
    assert projects["acme/app"] == [
        "90.0%", "10", "576.0 KiB", "1.1 MiB", "0", "0", "1.1 MiB", "–"]
    assert projects["acme/web"][:2] + projects["acme/web"][4:6] == ["9.1%", "11", "1", "0"]
    assert re.findall("class=bad>([^<]*)", page.sections["projects"]) == ["9.1%"]
    assert {tool: (row[0], row[-1]) for tool, row in page.rows("tools").items()} == {
        "Gradle": ("50.0%", "128.0 KiB"), "ccache": ("0.0%", "1.0 MiB")}
    assert {name: row[1] for name, row in page.rows("errors").items()} == {
        "Refused: no valid token": "1"}
    assert {name: row[0] for name, row in page.rows("latency").items()} == {
        "Reads": "21", "Writes": "3"}

    own = Page(stack, "ACME/web")
    assert "9.1% 1 hit, 10 misses" in own.text("hits")
    assert "64.0 KiB in 1 artifact" in own.text("disk")
    assert {tool: row[-1] for tool, row in own.rows("tools").items()} == {"Gradle": "64.0 KiB"}

    faults.set_clock(12 * HOUR)
    assert Page(stack).rows("errors") == {"Refused: no valid token": ["0", "1"]}
    assert web.tool("GET", "gradle/abcd").status == 200
    assert "11 hits, 11 misses" in Page(stack).text("hits")
    faults.set_clock(25 * HOUR)
    page = Page(stack)
    assert "1 hit, 0 misses" in page.text("hits") and "None in the last day" in page.text("errors")
    assert page.rows("projects")["acme/app"] == ["–", "0", "0 B", "0 B", "0", "0", "1.1 MiB", "–"]
    assert page.rows("latency")["Writes"] == ["0", "–", "–", "–"]
    assert stack.metric("project_hits_total") == 11

    faults.set_clock(0)
    assert "1 hit, 0 misses" in Page(stack).text("hits")


def test_a_large_index_is_not_added_up_for_the_page(make_stack):
    stack = make_stack(worker=False)
    for tool in "gradle", "ccache":
        look_up(stack.client("acme/app"), tool, 0, 0, size=MIB)
    with stack.connect() as db:
        db.executescript("""
            CREATE TEMP TABLE more AS WITH RECURSIVE n(i) AS (
                SELECT 1 UNION ALL SELECT i + 1 FROM n LIMIT 25600)
            SELECT a.* FROM n, cache_artifacts a WHERE key LIKE '%/gradle/%';
            UPDATE more SET id = rowid, key = key || rowid, disk_bytes = 4096;
            INSERT INTO cache_artifacts SELECT * FROM more""")
    assert "when the job maintain next runs" in Page(stack).text("tools")

    stack.once("maintain")
    for page in Page(stack), Page(stack, "acme/app"):
        assert {tool: row[-1] for tool, row in page.rows("tools").items()} == {
            "Gradle": "101.0 MiB", "ccache": "1.0 MiB"}
        assert "estimated from a count" in page.text("tools")
    assert Page(stack, "acme/ap").rows("tools") == {}
    assert stack.client("acme/app").clean().status == 204
    assert {row[-1] for row in Page(stack).rows("tools").values()} == {"–"}


def test_it_warns_as_larderctl_does(make_stack):
    stack = make_stack(worker=False, KEY_VALUE_RETENTION="30")
    warnings = json.loads(stack.ctl("status", "--json").stdout)["warnings"]
    assert "worker is not running" in warnings[0] and "KEY_VALUE_RETENTION" in "".join(warnings)
    for target in "/status", "/status?project=acme/app":
        page = stack.client().request("GET", target).body.decode()
        assert list(map(plain, re.findall("role=status>(.*?)</section>", page))) == warnings


def test_latency_agrees_with_the_histogram(make_stack):
    stack = make_stack(worker=False)
    for _ in range(20):
        assert stack.client("acme/app").get_cas("A").status == 404
    text = stack.client().request("GET", "/metrics").body.decode()
    buckets = re.findall(r'_bucket\{protocol="cas",le="(.*)"\} (\d+)', text)
    bounds = [next(float(bound) for bound, count in buckets if int(count) >= rank)
              for rank in (10, 18, 20)]
    assert Page(stack).rows("latency")["Reads"] == [
        "20", *(f"≤ {bound:g} s" if bound >= 1 else f"≤ {bound * 1000:g} ms" for bound in bounds)]


def test_it_says_how_long_an_unused_artifact_survives(make_stack):
    stack = make_stack(worker=False)
    assert "Nothing had to be evicted" in Page(stack).text("survival")

    def store(project, *hours_ago):
        for hours in hours_ago:
            assert stack.client(project).put_cas(f"ID{hours}", bytes(100_000)).status == 204
            stack.sql("UPDATE cache_artifacts SET accessed_at = accessed_at - ? WHERE key LIKE ?",
                      hours * HOUR * 1000, f"{project}/%/ID{hours}")

    store("acme/app", 10, 30)
    stack.evict_all()
    survival = Page(stack).text("survival")
    assert "20 h on average, for 2 artifacts that the disk" in survival and "too small" in survival
    assert stack.metric("evicted_artifacts_total") == 2
    assert 40 * HOUR <= stack.metric("evicted_unused_seconds_total") < 41 * HOUR

    store("acme/web", 240)
    stack.ctl("quota", "acme/web", "64K")
    stack.once("evict")
    own = Page(stack, "acme/web").text("survival")
    assert "10 d on average, for 1 artifact that the quota" in own and "large enough" in own
    assert Page(stack).text("survival") == Page(stack, "acme/app").text("survival") == survival


# What a person would find wrong with the layout.
FLAWS = """(() => {
    const flaws = [], all = selector => [...document.querySelectorAll(selector)];
    const box = element => element.getBoundingClientRect();
    for (const element of [document.documentElement, ...all('section, .long, td')])
        if (element.scrollWidth > element.clientWidth + 1)
            flaws.push(`too wide: ${element.innerText.slice(0, 40)}`);

    const texts = document.createTreeWalker(document.querySelector('main'), NodeFilter.SHOW_TEXT);
    for (let text; text = texts.nextNode();)
        for (const word of text.data.matchAll(/\\w+/g)) {
            const range = new Range();
            range.setStart(text, word.index);
            range.setEnd(text, word.index + word[0].length);
            if (new Set([...range.getClientRects()].map(part => part.top)).size > 1)
                flaws.push(`broken: ${word}`);
        }

    for (const label of all('svg text')) {
        const own = box(label), section = box(label.closest('section'));
        const meets = other => own.left < other.right && other.left < own.right &&
            own.top < other.bottom && other.top < own.bottom;
        if (own.height < 12 || own.left < section.left || own.right > section.right ||
            all('svg text').some(other => other != label && meets(box(other))))
            flaws.push(`unreadable: ${label.textContent}`);
    }
    return flaws;
})()"""


@pytest.fixture
def prefix_proxy(tmp_path):
    """Offers a stack under /tools/larder/, and sends no header that says so."""
    processes = []

    def start(stack):
        port = free_ports(1)
        folders = (f"{kind}_temp_path {tmp_path}/{kind};"
                   for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi"))
        (tmp_path / "proxy.conf").write_text(f"""
            daemon off; master_process off; pid {tmp_path}/proxy.pid; events {{}}
            http {{ access_log off; {" ".join(folders)}
                server {{ listen 127.0.0.1:{port};
                    location /tools/larder/ {{ proxy_pass {stack.url}/; }} }} }}""")
        processes.append(subprocess.Popen(
            ["/usr/sbin/nginx", "-e", "stderr", "-c", tmp_path / "proxy.conf"]))
        wait_for((tmp_path / "proxy.pid").exists, "nginx to listen")
        return f"http://127.0.0.1:{port}/tools/larder"

    yield start
    for process in processes:
        process.terminate()
        process.wait()


@pytest.fixture
def browser(tmp_path):
    browser = Browser(tmp_path / "profile")
    yield browser
    browser.close()


@pytest.mark.uninstrumented
def test_pages_in_chromium_at_both_widths_under_a_prefix(make_stack, bucket, prefix_proxy, browser):
    stack = make_stack(worker=False, STORAGE_MAX_SIZE="4M", **bucket.settings())
    look_up(stack.client("acme/app"), "gradle", 3, 1, size=MIB)
    look_up(stack.client(f"{'a' * 100}/{'b' * 100}"), "ccache", 1, 0, size=1)
    assert stack.client("acme/app", "wrong").get_cas("A").status == 401
    stack.ctl("quota", "acme/app", "2M")
    stack.once("evict")
    events = [dict(started=dict(start_time=dict(seconds=1700000000), command="test")),
              dict(finished=dict(exit_code=dict(name="TESTS_FAILED", code=3)))]
    assert len(list(Reapi(stack.grpc_port, stack.token, "acme/app").publish(events))) == 2
    base, browser.password = prefix_proxy(stack), stack.token

    def assert_looks_right():
        for width in 390, 1200:
            browser.set_width(width)
            assert browser.run(FLAWS) == [], width

    browser.open(base)
    assert f'"{base}/cache/ACCOUNT/PROJECT/nx"' in browser.text("#setup")
    assert_looks_right()

    browser.click("Open the status page")
    assert "80.0%" in browser.text("#hits") and "3.0 MiB" in browser.text("#traffic")
    assert "1.0 MiB of 4.0 MiB" in browser.text("#disk")
    assert "To upload\t2\t0" in browser.text("#s3")
    assert re.search("evict\t.* ago\t1\t0", browser.text("#jobs"))
    height = "document.querySelector('#hits rect.%s').getBoundingClientRect().height"
    assert browser.run(height % "hits") > 0 and browser.run(height % "misses") > 0
    assert_looks_right()

    browser.click("acme/app")
    assert "TESTS_FAILED" in browser.text("#builds")
    assert "75.0%" in browser.text("#hits") and "50% of its quota" in browser.text("#disk")
    assert f'"{base}/cache/acme/app/nx"' in browser.text("#setup")
    assert_looks_right()

    browser.click("Larder")
    browser.go("document.forms[0].project.value = 'new/one'; document.forms[0].submit()")
    assert f'"{base}/cache/new/one/nx"' in browser.text("#setup")
    paths = {url.split("?")[0].removeprefix(base) for url in browser.requested}
    assert paths == {"", "/", "/status"}
