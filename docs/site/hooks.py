"""Makes the site from the same pages that are read in the repository.

The README becomes the front page, and the notebook becomes a page with its stored output.
"""

import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

DOCS = Path(__file__).resolve().parents[1]
LINK_OUT_OF_DOCS = re.compile(r"\[([^]]*)\]\(\.\./[^)]*\)")


def on_files(files: Files, config: Any) -> Files:
    from nbconvert import MarkdownExporter

    readme = (DOCS.parent / "README.md").read_text(encoding="utf-8")
    files.append(File.generated(config, "index.md", content=readme.replace("](docs/", "](")))
    for notebook in DOCS.glob("*.ipynb"):
        resources = {"output_files_dir": "figures", "unique_key": notebook.stem}
        text, resources = MarkdownExporter().from_filename(str(notebook), resources)
        files.append(File.generated(config, f"{notebook.stem}.md", content=text))
        for name, picture in resources["outputs"].items():
            files.append(File.generated(config, name, content=picture))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    """The site holds only the docs, so a link to a source file becomes plain text."""
    markdown = markdown.replace("](../README.md", "](index.md").replace(".ipynb)", ".md)")
    return LINK_OUT_OF_DOCS.sub(r"\1", markdown)
