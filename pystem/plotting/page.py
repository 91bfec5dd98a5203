"""A report as one HTML page that needs no network, and in which all text stays text."""

import base64
import io
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import pandas as pd

_DOTS_PER_INCH = 110
_TEMPLATE = """\
<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy"
  content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{{ title }}</title>
<style>
body { font: 16px/1.5 system-ui, sans-serif; color: #1b1b1b; max-width: 56rem; margin: 0 auto;
  padding: 1rem; overflow-wrap: break-word; }
h1 { font-size: 1.7rem; line-height: 1.2; }
h2 { font-size: 1.25rem; margin-top: 2rem; border-bottom: 1px solid #ccc; break-after: avoid; }
img { max-width: 100%; height: auto; }
figure { margin: 1rem 0; break-inside: avoid; }
figcaption, .aside { color: #555; font-size: 0.9rem; }
.wide { overflow-x: auto; }
table { border-collapse: collapse; font-size: 0.9rem; margin: 0.5rem 0; }
th, td { text-align: left; vertical-align: top; padding: 0.25rem 1rem 0.25rem 0;
  border-bottom: 1px solid #e3e3e3; }
tr { break-inside: avoid; }
pre { background: #f4f4f4; padding: 0.6rem; font-size: 0.8rem; white-space: pre-wrap; }
@media print { body { font-size: 11pt; max-width: none; } .wide { overflow: visible; } }
</style>
</head>
<body>
<h1>{{ title }}</h1>
{% for section in sections %}
<section>
<h2>{{ section.title }}</h2>
{% for kind, item in section.items %}
{% if kind == "text" %}
<p>{{ item }}</p>
{% elif kind == "aside" %}
<p class="aside">{{ item }}</p>
{% elif kind == "code" %}
<pre>{{ item }}</pre>
{% elif kind == "picture" %}
<figure><img alt="{{ item.caption }}" src="data:image/png;base64,{{ item.png }}">
<figcaption>{{ item.caption }}</figcaption></figure>
{% else %}
<div class="wide"><table>
<thead><tr>{% for name in item.columns %}<th>{{ name }}</th>{% endfor %}</tr></thead>
{% for row in item.itertuples(index=False) %}
<tr>{% for cell in row %}<td>{{ cell }}</td>{% endfor %}</tr>
{% endfor %}
</table></div>
{% endif %}
{% endfor %}
</section>
{% endfor %}
</body>
</html>
"""


class _Picture(NamedTuple):
    png: str
    caption: str


@dataclass
class Section:
    """A heading, and the paragraphs, tables and pictures under it."""

    title: str
    items: list[tuple[str, Any]] = field(default_factory=list)

    def text(self, text: str, kind: str = "text") -> None:
        """Add a paragraph. The `kind` "aside" is in small print, and "code" keeps its lines."""
        self.items.append((kind, text))

    def table(self, table: pd.DataFrame) -> None:
        """Add a table, without its index."""
        self.items.append(("table", table))

    def picture(self, figure: Any, caption: str) -> None:
        """Add a matplotlib figure, and close it."""
        from matplotlib import pyplot

        figure.savefig(png := io.BytesIO(), format="png", dpi=_DOTS_PER_INCH)
        pyplot.close(figure)
        self.items.append(("picture", _Picture(base64.b64encode(png.getvalue()).decode(), caption)))


def render(title: str, sections: Sequence[Section]) -> str:
    """The page's HTML."""
    import jinja2

    environment = jinja2.Environment(autoescape=True, trim_blocks=True)
    return environment.from_string(_TEMPLATE).render(title=title, sections=sections)
