"""For MkDocs: brings in the pages that live outside docs/, and renders equations as MathML."""

import html
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File
from nbconvert import MarkdownExporter

ROOT = Path(__file__).parents[1]


def on_files(files, config):
    pages = {"bench.md": (ROOT / "bench/README.md").read_text("utf-8").replace("../docs/", "")}
    for path in sorted(ROOT.glob("notebooks/*.ipynb")):
        text, found = MarkdownExporter().from_filename(str(path), {"unique_key": path.stem})
        pages[f"notebooks/{path.stem}.md"] = text
        pages |= {f"notebooks/{name}": image for name, image in found["outputs"].items()}
    for name, content in pages.items():
        files.append(File.generated(config, name, content=content))
    return files


def on_page_markdown(markdown, **_):
    """Links are written so as to work in a clone too."""
    markdown = markdown.replace("../bench/README.md", "bench.md")
    return re.sub(r"\.\./(notebooks/\w+)\.ipynb", r"\1.md", markdown)


def on_page_content(page_html, **_):
    """MathML needs no script and no network."""

    def render(match):
        return convert(html.unescape(match[1]), display="block")

    return re.sub(
        r'<div class="arithmatex">\\\[(.*?)\\\]</div>', render, page_html, flags=re.DOTALL
    )
