import builtins
import random

import pytest

from eqdsl.base.diagnostics import EqdslError, EqdslWarning
from eqdsl.io.text import read_source

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def read(tmp_path):
    def read(data):
        path = tmp_path / "가습기 é.eqm"
        path.write_bytes(data)
        return read_source(path).text

    return read


@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_unicode(read, encoding, mark):
    text = '// 가습기 온도\nmodel M "Größe"\nend M;\n'
    assert read((mark + text).encode(encoding)) == text


@pytest.mark.parametrize("end", ["\r\n", "\r", "\r\r\n", "\u2028"])
def test_line_ends(read, end):
    assert read(f"a{end}{end}b{end}\x1a".encode()) == "a\n\nb\n"


@pytest.mark.parametrize(
    ("encoding", "words"),
    [
        ("cp949", "가습기 출구 온도 [℃]"),
        ("cp1252", "Größe in µm², température in °C"),
        ("cp1251", "Температура на выходе"),
        ("cp932", "加湿器の出口温度"),
        ("cp936", "加湿器出口温度"),
    ],
)
def test_clear_code_page_is_read_without_a_warning(read, encoding, words):
    text = f'Real T "{words}";\n'
    assert read(text.encode(encoding)) == text


def test_doubt_outside_comments_is_told(read):
    with pytest.warns(EqdslWarning, match=r":2:8: .*cp1252.*could also be.*cp1250"):
        read('// x\nReal x "modèle";'.encode("cp1252"))


def test_doubt_inside_comments_is_not(read):
    text = "Real x; // modèle\n/* è */"
    assert read(text.encode("cp1252")) == text


def test_code_page_can_be_named(read, monkeypatch):
    monkeypatch.setenv("EQDSL_ENCODING", "cp1250")
    assert read('"čas"'.encode("cp1250")) == read('"čas"'.encode()) == '"čas"'
    monkeypatch.setenv("EQDSL_ENCODING", "nonsense")
    with pytest.raises(EqdslError, match="not an encoding"):
        read(b"\xe8")


def test_broken_unicode_gives_its_line(read):
    with pytest.raises(EqdslError, match=":2:2: error: the text stops being utf-8"):
        read(b"\xef\xbb\xbfa\nb\xff")


@pytest.mark.parametrize("data", [b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR\0\0\1\0", random.Random(0).randbytes(5000)])
def test_binary(read, data):
    with pytest.raises(EqdslError, match="binary"):
        read(data)


def test_size_limit(read, monkeypatch):
    monkeypatch.setenv("EQDSL_MAX_FILE_SIZE", "10")
    assert read(b"x" * 10) == "x" * 10
    with pytest.raises(EqdslError, match="over the limit"):
        read(b"x" * 11)


def test_missing_file_and_folder(tmp_path):
    (tmp_path / "Tank.eqm").touch()
    with pytest.raises(EqdslError, match="did you mean 'Tank.eqm'"):
        read_source(tmp_path / "tank.eq")
    with pytest.raises(EqdslError, match="is a folder"):
        read_source(tmp_path)


def test_no_permission(tmp_path, monkeypatch):
    def refuse(*arguments):
        raise PermissionError

    with monkeypatch.context() as patch, pytest.raises(EqdslError, match="no permission"):
        patch.setattr(builtins, "open", refuse)
        read_source(tmp_path / "M.eqm")
