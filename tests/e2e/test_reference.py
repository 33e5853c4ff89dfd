"""The manual's tables of settings and routes say what the code does, and its links work."""
import re

from harness import TOP
from harness.routes import TUIST, served_routes


def defined_settings():
    """By name: the default, and the other values that its row in the table names."""
    table = (TOP / "lib/settings/table.c").read_text()
    rows = re.findall(r"\{ SETTING\((\w+), \w+, \w+\)(.*?)\}", table, re.S)
    assert len(rows) == table.count("{ SETTING(") > 0
    settings = {}
    for name, rest in rows:
        rest = rest.replace('LOCALSTATEDIR "', '"LOCALSTATEDIR')
        default = re.match(r',\s*"(.*?)"', rest)
        others = re.findall(r'"(.*?)"', rest[default.end() if default else 0:])
        settings[name] = default[1] if default else "", ", ".join(others).split(", ")
    return settings


def test_every_setting_is_documented_with_its_default_bounds_and_alias():
    rows = re.findall(
        r"^\| `(\w+)` \| (?:`(.*?)` )?\| (.*) \|$", (TOP / "docs/settings.md").read_text(), re.M)
    defined = defined_settings()
    assert sorted(row[:2] for row in rows) == sorted(
        (name, default) for name, (default, _) in defined.items())
    for name, _, meaning in rows:
        assert set(defined[name][1]) - {""} <= set(re.findall(r"\w+", meaning)), name


def test_every_route_of_tuists_api_is_documented():
    own = "/up", "/metrics", "/auth/exchange"
    rows = re.findall(r"^\| ([A-Z, ]+) `(/\S+)` \|", (TOP / "docs/api.md").read_text(), re.M)
    documented = {f"{method} {TUIST}{path}" for methods, path in rows
                  for method in methods.split(", ") if path not in own}
    assert documented == {route for route in served_routes() if TUIST in route}


def prose(page):
    return re.sub(r"^ *```.*?```", "", page.read_text(), flags=re.M | re.S)


def anchors(page):
    return {re.sub(r"[^\w -]", "", title).lower().replace(" ", "-")
            for title in re.findall(r"^#+ (.*)", prose(page), re.M)}


def test_every_link_leads_to_a_file_and_a_heading():
    for page in TOP / "README.md", *TOP.glob("docs/*.md"):
        for path, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", prose(page)):
            target = page.parent / path if path else page
            assert target.is_file(), (page.name, path)
            assert not anchor or anchor in anchors(target), (page.name, path, anchor)


def test_the_readme_lists_every_page():
    listed = re.findall(r"\]\(docs/([\w-]+\.md)\)", (TOP / "README.md").read_text())
    assert set(listed) == {page.name for page in TOP.glob("docs/*.md")}


def test_no_statement_needs_more_than_the_oldest_sqlite_in_the_manual():
    sources = [*TOP.glob("lib/store/index/*.c"), *TOP.glob("sql/*/*.sql")]
    too_new = r"ON CONFLICT[\s\"]+DO UPDATE|RETURNING|DROP COLUMN|\bSTRICT\b|MATERIALIZED|->>"
    assert [path.name for path in sources if re.search(too_new, path.read_text())] == []
