"""The benchmark's results, as JSON, as a table and as a chart."""
import json
import math
from dataclasses import asdict, dataclass, field
from pathlib import Path
from statistics import median
from xml.sax.saxutils import escape

NAMES = {"larder": "Larder", "peer": "bazel-remote", "nginx": "Bare nginx"}
COLOURS = {"larder": "#2b6cb0", "peer": "#dd8a1e", "nginx": "#a0a7b0"}
HEADER = "| Work | Larder | bazel-remote | Larder's advantage | Bare nginx |\n|---|--:|--:|--:|--:|"


def rounded(value: float) -> str:
    """To three significant digits."""
    digits = 2 - math.floor(math.log10(value)) if value > 0 else 0
    return f"{round(value, digits):,.{max(digits, 0)}f}"


@dataclass
class Result:
    title: str
    unit: str
    rounds: list[dict[str, float]] = field(default_factory=list)  # a figure for each server
    remarks: dict[str, str] = field(default_factory=dict)  # from the last round

    def figure(self, server: str) -> float | None:
        figures = [each[server] for each in self.rounds if server in each]
        return median(figures) if figures else None

    def advantage(self) -> float | None:
        """The median of the rounds' ratios, turned so that above 1 Larder is the better."""
        over, under = ("larder", "peer") if self.unit.endswith("/s") else ("peer", "larder")
        ratios = [each[over] / each[under] if each[under] else math.inf
                  for each in self.rounds if {over, under} <= set(each)]
        return median(ratios) if ratios else None

    def cell(self, server: str) -> str:
        if (figure := self.figure(server)) is None:
            return ""
        remark = f" ({self.remarks[server]})" if server in self.remarks else ""
        return f"{rounded(figure)}{self.unit}{remark}"

    def __str__(self) -> str:
        ratio = "" if self.advantage() is None else f"{self.advantage():.2f}"
        cells = self.title, self.cell("larder"), self.cell("peer"), ratio, self.cell("nginx")
        return f"| {' | '.join(cells)} |"


def load(path: Path) -> dict[str, Result]:
    rows = json.loads(path.read_text()) if path.exists() else {}
    return {name: Result(**fields) for name, fields in rows.items()}


def save(path: Path, name: str, result: Result, adds_rounds: bool) -> None:
    results = load(path)
    if adds_rounds and name in results:
        result.rounds[:0] = results[name].rounds
    results[name] = result
    path.write_text(json.dumps({name: asdict(each) for name, each in results.items()}, indent=1))


def table(results: list[Result]) -> str:
    return "\n".join([HEADER, *map(str, results)]) + "\n"


def chart(results: list[Result]) -> str:
    """A group of bars for each row that compares servers. The best of a row has the full width."""
    left, width, bar, y, parts = 440, 300, 10, 58, []
    for x, server in zip(range(left, 1000, 120), NAMES):
        parts.append(f'<rect x="{x}" y="32" width="12" height="12" fill="{COLOURS[server]}"/>'
                     f'<text x="{x + 17}" y="42">{NAMES[server]}</text>')
    for result in results:
        figures = {server: result.figure(server) for server in NAMES if result.figure(server)}
        if len(figures) < 2:
            continue
        merits = {server: figure if result.unit.endswith("/s") else 1 / figure
                  for server, figure in figures.items()}
        parts.append(f'<text x="{left - 8}" y="{y + bar * len(figures) // 2 + 4}" '
                     f'text-anchor="end">{escape(result.title)}</text>')
        for server, merit in merits.items():
            length = round(width * merit / max(merits.values()))
            parts.append(f'<rect x="{left}" y="{y}" width="{length}" height="{bar - 1}" '
                         f'fill="{COLOURS[server]}"/><text x="{left + length + 4}" y="{y + 8}" '
                         f'font-size="9">{rounded(figures[server])}{result.unit}</text>')
            y += bar
        y += 7
    return "\n".join([
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 840 {y + 6}" '
        'font-family="sans-serif" font-size="12">',
        '<rect width="100%" height="100%" fill="#fff"/>',
        '<text x="12" y="20" font-weight="bold">Each server as a share of the best in its row; '
        'a longer bar is better, also for times and memory</text>', *parts, "</svg>\n"])
