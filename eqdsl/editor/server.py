"""The language server: turns the protocol's requests and positions into ours, and back."""

import asyncio
from concurrent.futures import ThreadPoolExecutor
from importlib.metadata import version
from pathlib import Path

from lsprotocol import types
from pygls.lsp.server import LanguageServer

from eqdsl.base.diagnostics import Diagnostic, EqdslError, Source, Span
from eqdsl.editor import names
from eqdsl.editor.checking import diagnose
from eqdsl.flatten.classes.members import Member
from eqdsl.flatten.classes.predefined import PREDEFINED_PATH
from eqdsl.syntax.loader import Loader, parse_once

PAUSE = 0.2  # seconds without typing before a check starts
SEVERITIES = {"error": types.DiagnosticSeverity.Error, "warning": types.DiagnosticSeverity.Warning}

server = LanguageServer("eqdsl", version("eqdsl"))
checker = ThreadPoolExecutor(1)  # so that hovering stays quick while a large model compiles
checks: dict[str, asyncio.Task[None]] = {}  # the latest for each open document
libraries: list[str] = []


@server.feature(types.INITIALIZE)
def initialize(request: types.InitializeParams) -> None:
    options = request.initialization_options
    libraries.clear()
    if isinstance(options, dict):
        libraries.extend(map(str, options.get("libraries", ())))


@server.feature(types.TEXT_DOCUMENT_DID_OPEN)
async def opened(notice: types.DidOpenTextDocumentParams) -> None:
    _schedule(notice.text_document.uri)


@server.feature(types.TEXT_DOCUMENT_DID_CHANGE)
async def changed(notice: types.DidChangeTextDocumentParams) -> None:
    _schedule(notice.text_document.uri)


@server.feature(types.TEXT_DOCUMENT_DID_SAVE)
async def saved(notice: types.DidSaveTextDocumentParams) -> None:
    for uri in list(checks):  # the others may use what was saved
        _schedule(uri)


@server.feature(types.TEXT_DOCUMENT_DID_CLOSE)
async def closed(notice: types.DidCloseTextDocumentParams) -> None:
    if check := checks.pop(notice.text_document.uri, None):
        check.cancel()
    server.text_document_publish_diagnostics(types.PublishDiagnosticsParams(notice.text_document.uri, []))


@server.feature(types.TEXT_DOCUMENT_HOVER)
def hover(request: types.HoverParams) -> types.Hover | None:
    member = _member(request.text_document.uri, request.position)
    if member is None:
        return None
    return types.Hover(types.MarkupContent(types.MarkupKind.Markdown, names.describe(member)))


@server.feature(types.TEXT_DOCUMENT_DEFINITION)
def definition(request: types.DefinitionParams) -> types.Location | None:
    member = _member(request.text_document.uri, request.position)
    return _location(member.element.span, request.text_document.uri) if member else None


def _schedule(uri: str) -> None:
    if uri in checks:
        checks[uri].cancel()
    checks[uri] = asyncio.create_task(_check(uri))


async def _check(uri: str) -> None:
    await asyncio.sleep(PAUSE)
    source = _source(uri)
    number = server.workspace.get_text_document(uri).version
    faults = await asyncio.wrap_future(checker.submit(diagnose, source, tuple(libraries)))
    found = [_diagnostic(fault, source, uri) for fault in faults]
    server.text_document_publish_diagnostics(types.PublishDiagnosticsParams(uri, found, number))


def _diagnostic(fault: Diagnostic, source: Source, uri: str) -> types.Diagnostic:
    """A fault in another file is shown at the place in this one that led to it."""
    here = next((span for span in fault.spans if span.source.path == source.path), Span(source, 0, 0))
    others = [each for each in (fault, *fault.notes) if each.span != here]
    places = [(each.span and _location(each.span, uri), each.message) for each in others]
    unplaced = [each.message for each in fault.notes if not each.span]
    return types.Diagnostic(
        _range(here),
        "\n".join(filter(None, (fault.message, *unplaced, fault.remedy))),
        SEVERITIES[fault.severity],
        source="eqdsl",
        related_information=[types.DiagnosticRelatedInformation(place, text) for place, text in places if place],
    )


def _member(uri: str, position: types.Position) -> Member | None:
    source = _source(uri)
    lines = source.text.split("\n")
    place = server.workspace.position_codec.position_from_client_units(lines, position)
    offset = sum(len(line) + 1 for line in lines[: place.line]) + place.character
    try:
        return names.member_at(parse_once(source), Loader(Path(source.path).parent, libraries), offset)
    except EqdslError:
        return None


def _source(uri: str) -> Source:
    document = server.workspace.get_text_document(uri)
    return Source(document.path, document.source.replace("\r\n", "\n").replace("\r", "\n"))


def _location(span: Span, uri: str) -> types.Location | None:
    if span.source.path == PREDEFINED_PATH:
        return None
    is_own = span.source.path == server.workspace.get_text_document(uri).path
    return types.Location(uri if is_own else Path(span.source.path).resolve().as_uri(), _range(span))


def _range(span: Span) -> types.Range:
    def position(offset: int) -> types.Position:
        before = span.source.text[:offset]
        column = server.workspace.position_codec.client_num_units(before.rpartition("\n")[2])
        return types.Position(before.count("\n"), column)

    return types.Range(position(span.start), position(span.end))
