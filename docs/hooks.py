"""What the site adds to the Markdown pages: the root's pages, the examples, and formulas."""

import html
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File

ROOT = Path(__file__).parents[1]


def on_files(files, config):
    for source, page in (("README.md", "index.md"), ("CHANGELOG.md", "CHANGELOG.md")):
        text = (ROOT / source).read_text(encoding="utf-8")
        files.append(File.generated(config, page, content=text.replace("](docs/", "](")))


def on_page_markdown(markdown, **_):
    """A line that only links to an example becomes its source, since the site has no such file."""

    def source(match):
        code = (ROOT / "examples" / match[1]).read_text(encoding="utf-8")
        return f'```python title="examples/{match[1]}"\n{code}```'

    markdown = markdown.replace("](../CHANGELOG.md", "](CHANGELOG.md")
    return re.sub(r"^\[.*\]\(\.\./examples/(.*\.py)\)$", source, markdown, flags=re.M)


def on_page_content(content, **_):
    """Browsers show MathML by themselves, so the site needs no script from elsewhere."""

    def formula(match):
        display = "block" if match[2] == "[" else "inline"
        return match[1] + convert(html.unescape(match[3]), display=display)

    return re.sub(r'(class="arithmatex">)\\([(\[])(.*?)\\[)\]]', formula, content, flags=re.S)
