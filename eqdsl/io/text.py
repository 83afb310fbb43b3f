"""Reading a text file however it was saved."""

import codecs
import os
import re
from pathlib import Path

from eqdsl.base import limits
from eqdsl.base.diagnostics import EqdslError, Source, Span, suggest, warn
from eqdsl.io import codepages
from eqdsl.io.snapshot import observe

# The mark of UTF-32-LE starts with that of UTF-16-LE, so it goes first.
MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
SAMPLE_SIZE = 4096  # how much of a file's start is looked at to tell its kind
CHARACTERS_PER_CONTROL = 50  # text has at most one control character in so many
CLEAR_LEAD_BITS = 8  # by which the likeliest code page must beat another to leave no doubt
SAVE_AS_UTF8 = "save the file as UTF-8, or name its code page in the environment variable EQDSL_ENCODING"
LINE_ENDS = ("\r\r\n", "\r\n", "\r", "\x85", "\u2028", "\u2029")  # the longest first
CONTROL = re.compile("[\x00-\x08\x0e-\x1a\x1c-\x1f]")
STRING_OR_COMMENT = re.compile(r'"(?:[^"\\]|\\.)*+"|(?P<comment>//.*|/\*(?s:.*?)(?:\*/|\Z)|^#.*)', re.M)


def read_source(path: str | os.PathLike[str]) -> Source:
    """The text of a file, with "\\n" for every line end."""
    return decode_source(os.fspath(path), read_bytes(path))


def read_bytes(path: str | os.PathLike[str]) -> bytes:
    return observe(_read_bytes, os.fspath(path))


def _read_bytes(path: str) -> bytes:
    what = f"the size of '{path}' in bytes"
    if os.path.isdir(path):
        raise EqdslError(f"'{path}' is a folder, not a file", None, "name a file inside it")
    try:
        with open(path, "rb") as file:
            size = os.fstat(file.fileno()).st_size
            limits.check("file_size", size, what)
            # A pipe has no size until it has been read.
            data = file.read() if size else file.read(limits.limit("file_size") + 1)
    except OSError as error:
        raise _unreadable(Path(path), error) from None
    limits.check("file_size", len(data), what)
    return data


def decode_source(path: str, data: bytes) -> Source:
    """A byte-order mark decides; else the pattern of zero bytes; else UTF-8; else a Windows code page."""
    marked = next((encoding for mark, encoding in MARKS.items() if data.startswith(mark)), None)
    encoding = marked or _wide_encoding(data)
    if encoding:
        return _decode(path, data, encoding)
    try:
        return _source(path, data.decode("utf-8"))
    except UnicodeDecodeError:
        chosen = os.environ.get("EQDSL_ENCODING")
    if chosen:
        return _decode(path, data, chosen)
    return _decode_code_page(path, data)


def _unreadable(path: Path, error: OSError) -> EqdslError:
    if isinstance(error, FileNotFoundError):
        try:
            near = suggest(path.name, os.listdir(path.parent))
        except OSError:
            near = f"there is no folder '{path.parent}'"
        return EqdslError(f"the file '{path}' does not exist", None, near or "check the path")
    if isinstance(error, PermissionError):
        remedy = "check its permissions, and close any program that has locked it"
        return EqdslError(f"no permission to read '{path}'", None, remedy)
    return EqdslError(f"cannot read '{path}': {error.strerror}", None, "check the path")


def _wide_encoding(data: bytes) -> str | None:
    """Unmarked UTF-16 and UTF-32 show in where the zero bytes of their ASCII characters fall."""
    head = data[:SAMPLE_SIZE]
    zeros = [head[place::4].count(0) for place in range(4)]
    if not any(zeros):
        return None
    # In UTF-32 the highest byte is always zero, and the two in the middle mostly are.
    characters = len(head) // 4
    if len(data) % 4 == 0 and max(zeros[0], zeros[3]) == characters and min(zeros[1:3]) > characters // 2:
        return "utf-32-le" if zeros[3] > zeros[0] else "utf-32-be"
    # In UTF-16 the zeros are many, and nearly all on one side.
    even = zeros[0] + zeros[2]
    odd = zeros[1] + zeros[3]
    if max(even, odd) > max(4 * min(even, odd), len(head) // 20):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _decode(path: str, data: bytes, encoding: str) -> Source:
    try:
        return _source(path, data.decode(encoding))
    except LookupError:
        remedy = "use a name such as cp1252 or cp949"
        raise EqdslError(f"EQDSL_ENCODING is '{encoding}', not an encoding", None, remedy) from None
    except UnicodeDecodeError as error:
        before = _source(path, data[: error.start].decode(encoding) + "\ufffd")
        span = Span(before, len(before.text) - 1, len(before.text))
        raise EqdslError(f"the text stops being {encoding} here", span, "save the file as UTF-8") from None


def _decode_code_page(path: str, data: bytes) -> Source:
    _refuse_binary(path, _normalise(data.decode("latin-1")))
    readings = codepages.readings(data)
    if not readings:
        raise EqdslError(f"'{path}' is neither Unicode nor in a common code page", None, SAVE_AS_UTF8)
    best, *others = readings
    source = _source(path, best.text)
    rivals = [other for other in others if other.bits < best.bits + CLEAR_LEAD_BITS]
    _warn_if_doubtful(source, best.page, rivals)
    return source


def _warn_if_doubtful(source: Source, page: codepages.CodePage, rivals: list[codepages.Reading]) -> None:
    """Comments change no result, so only doubt about the text outside them is worth a warning."""
    code = _blank_comments(source.text)
    guess = f"the file is not Unicode, and was read as {page.language} ({page.name})"
    for rival in rivals:
        other = _blank_comments(_normalise(rival.text))
        if other.split() != code.split():
            start = _first_difference(code, other)
            message = f"{guess}; it could also be {rival.page.language} ({rival.page.name})"
            warn(message, Span(source, start, start + 1), SAVE_AS_UTF8)
            return
    unusual = [code.index(character) for character in set(code) if not codepages.is_usual(character, page)]
    if unusual:
        warn(f"{guess}, which may be wrong here", Span(source, min(unusual), min(unusual) + 1), SAVE_AS_UTF8)


def _first_difference(text: str, other: str) -> int:
    pairs = zip(re.finditer(r"\S+", text), other.split(), strict=False)
    return next((word.start() for word, other_word in pairs if word[0] != other_word), 0)


def _blank_comments(text: str) -> str:
    return STRING_OR_COMMENT.sub(lambda match: " " * len(match[0]) if match["comment"] else match[0], text)


def _normalise(text: str) -> str:
    # Joined files keep their marks, and DOS programs end a file with Ctrl-Z.
    text = text.replace("\ufeff", "").rstrip("\x1a\x00")
    for line_end in LINE_ENDS:
        text = text.replace(line_end, "\n")
    return text


def _source(path: str, text: str) -> Source:
    text = _normalise(text)
    _refuse_binary(path, text)
    return Source(path, text)


def _refuse_binary(path: str, text: str) -> None:
    head = text[:SAMPLE_SIZE]
    if "\x00" in text or len(CONTROL.findall(head)) > len(head) // CHARACTERS_PER_CONTROL + 1:
        raise EqdslError(f"'{path}' is a binary file, not text", None, "save it as plain text, in UTF-8")
