"""The benchmark's table and its chart."""
from dataclasses import dataclass
from pathlib import Path


@dataclass
class Row:
    work: str
    figure: str
    baseline: str
    value: float
    target: float
    unit: str = ""  # of value and target; none for a ratio
    at_most: bool = False
    on_chart: bool = False

    @property
    def is_met(self) -> bool:
        return self.value <= self.target if self.at_most else self.value >= self.target

    def __str__(self) -> str:
        digits = 1 if self.unit == " MiB" else 2
        cells = [self.work, self.figure, self.baseline, f"{self.value:.{digits}f}{self.unit}",
                 f"{'≤' if self.at_most else '≥'} {self.target:g}{self.unit}",
                 "met" if self.is_met else "**missed**"]
        return f"| {' | '.join(cells)} |"


HEADER = "| Work | Larder | Against | Result | Target | |\n|---|---|---|---|---|---|"


def write_chart(rows: list[Row], path: Path) -> None:
    """A bar for each ratio to bare nginx, with a tick at its target."""
    rows = [row for row in rows if row.on_chart]
    left, scale, pitch, top = 270, 380, 26, 34
    bottom = top + pitch * len(rows)
    parts = [f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 820 {bottom + 30}" '
             'font-family="sans-serif" font-size="13">',
             '<rect width="100%" height="100%" fill="#fff"/>',
             '<text x="12" y="20" font-weight="bold">Larder as a share of bare nginx; '
             'the tick is the target</text>']
    for share in 0, 0.25, 0.5, 0.75, 1:
        x = left + share * scale
        parts.append(f'<path d="M{x:g} {top}V{bottom}" stroke="#ddd"/>'
                     f'<text x="{x:g}" y="{bottom + 16}" text-anchor="middle">{share:g}</text>')
    for i, row in enumerate(rows):
        y, width = top + i * pitch + 4, min(row.value, 1.3) * scale
        parts.append(
            f'<text x="{left - 8}" y="{y + 13}" text-anchor="end">{row.work}</text>'
            f'<rect x="{left}" y="{y}" width="{width:.0f}" height="18" '
            f'fill="{"#3f8f5b" if row.is_met else "#c98a1b"}"/>'
            f'<path d="M{left + row.target * scale:.0f} {y - 2}v22" stroke="#000"/>'
            f'<text x="{left + 5}" y="{y + 13}" fill="#fff">{row.value:.2f}</text>')
    path.write_text("\n".join(parts) + "\n</svg>\n")
