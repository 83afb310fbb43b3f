"""Short references to papers, from the bibliography that CoolProp installs."""

import re
from pathlib import Path

BIBLIOGRAPHY = "CoolPropBibTeXLibrary.bib"
FIELD = re.compile(r"^\s*(\w+)\s*=\s*(.*?),?\s*$", re.MULTILINE)
TEX_MARKUP = re.compile(r"\\[a-zA-Z](?=\{)|\\\W|[\\{}\"]")
MAX_AUTHORS = 3


def citations(folder: Path, keys: str) -> list[str]:
    """A line for each of the keys, which are separated by commas. Without an entry, the line is the key."""
    file = folder / BIBLIOGRAPHY
    bibliography = file.read_text(encoding="utf-8", errors="replace") if file.is_file() else ""
    return [_citation(bibliography, key.strip()) for key in keys.split(",")]


def _citation(bibliography: str, key: str) -> str:
    entry = re.search(rf"@\w+\{{{re.escape(key)},(.*?)^\}}", bibliography, re.DOTALL | re.MULTILINE)
    if not entry:
        return key
    fields = {name.lower(): TEX_MARKUP.sub("", text) for name, text in FIELD.findall(entry[1])}
    authors = fields.get("author", key).split(" and ")
    if len(authors) > MAX_AUTHORS:
        authors = [f"{authors[0]} and others"]
    place = " ".join(fields[name] for name in ("journal", "school", "volume") if fields.get(name))
    year = f" ({fields['year']})" if fields.get("year") else ""
    doi = f", doi:{fields['doi']}" if fields.get("doi") else ""
    return ", ".join([*authors, place or fields.get("title", key)]) + year + doi
