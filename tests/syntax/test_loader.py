import pickle
import shutil

import pytest
from flatten.support import check, errors

from eqdsl.base.diagnostics import EqdslError
from eqdsl.flatten.flattener import Program, flatten
from eqdsl.io.text import read_source
from eqdsl.syntax.loader import Loader
from eqdsl.syntax.parse import parse

LIBRARY = {
    "Lib/package.mo": "package Lib constant Real k = 2; end Lib;",
    "Lib/Parts/package.mo": "within Lib; package Parts end Parts;",
    "Lib/Parts/Gain.mo": "within Lib.Parts; model Gain Real y = k; end Gain;",
    "Lib/Examples/Demo.eqm": "within Lib.Examples; model Demo Parts.Gain gain; Lib.Parts.Gain other; end Demo;",
    "Lib/Broken.mo": "this is never read",
}


def write(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
    return folder


def names(program):
    return flatten(program, {}).select()[0]


def test_a_folder_is_a_package(tmp_path):
    check("model M import Lib.Parts.*; Gain gain; end M;", {"gain.y": 2}, folder=write(tmp_path, LIBRARY))


@pytest.mark.parametrize("folder, root", [("Lib", ""), ("Lib", "Lib"), ("Lib 4.0.0", ""), ("Lib 4.0.0", "Lib 4.0.0")])
def test_a_library_folder(tmp_path, folder, root):
    write(tmp_path, {name.replace("Lib", folder): text for name, text in LIBRARY.items()})
    assert names(Program(Loader(None, [tmp_path / root]), None, "Lib.Examples.Demo")) == ["gain.y", "other.y"]


def test_a_file_inside_a_package_finds_it(tmp_path):
    path = write(tmp_path, LIBRARY) / "Lib/Examples/Demo.eqm"
    assert names(Program(Loader(path.parent), parse(read_source(path)), "Demo")) == ["gain.y", "other.y"]


def test_a_package_file_finds_its_members(tmp_path):
    path = write(tmp_path, LIBRARY) / "Lib/package.mo"
    assert names(Program(Loader(path.parent), parse(read_source(path)), "Lib.Parts.Gain")) == ["y"]


def test_order_of_search(tmp_path, monkeypatch):
    places = ["beside", "option", "path"]
    for place in places:
        write(tmp_path, {f"{place}/Thermal.eqm": f"model Thermal Real {place} = 1; end Thermal;"})
    monkeypatch.setenv("MODELICAPATH", str(tmp_path / "path"))
    for place in places:
        assert names(Program(Loader(tmp_path / "beside", [tmp_path / "option"]), None, "Thermal")) == [place]
        (tmp_path / place / "Thermal.eqm").unlink()
    assert Loader(tmp_path).find("Thermal").definition.kind == "package"


def test_a_class_sees_the_others_in_its_file(tmp_path):
    write(tmp_path, {"Part.eqm": "model Helper Real y = 3; end Helper; model Part Helper helper; end Part;"})
    check("Part part;", {"part.helper.y": 3}, folder=tmp_path)


def test_a_loader_travels_without_its_files(tmp_path):
    program = Program(Loader(None, [write(tmp_path, LIBRARY)]), None, "Lib.Examples.Demo")
    expected = names(program)
    copy = pickle.loads(pickle.dumps(program))
    shutil.rmtree(tmp_path / "Lib")
    assert names(copy) == expected


def test_faults(tmp_path):
    write(tmp_path, {**LIBRARY, "Part.eqm": "model Other end Other;"})
    assert "holds no class 'Part'" in errors("Part part;", folder=tmp_path)[0].message
    assert "syntax error" in errors("Lib.Broken part;", folder=tmp_path)[0].message
    assert "did you mean 'Gain'" in errors("Lib.Parts.Gian part;", folder=tmp_path)[0].remedy
    with pytest.raises(EqdslError, match="does not exist"):
        Loader(None, [tmp_path / "nowhere"])
    with pytest.raises(EqdslError, match="is a package"):
        names(Program(Loader(tmp_path), None, "Lib"))
