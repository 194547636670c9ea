"""However a table is saved, it gives the same landscape or a message that says why not."""

import subprocess
import sys
import unicodedata
import zipfile

import numpy as np
import openpyxl
import pytest

import jaxmeta as jm
from jaxmeta.io.errors import FileError
from jaxmeta.io.tables import decoding, layout

CLEAN = "from,to,weight\nÉtang,007,0.5\n007,Mill pond,1250.25\nMill pond,Étang,2\n"
BODY = CLEAN.split("\n", 1)[1]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
ROWS = [["from", "to", "weight"], ["Étang", "007", 0.5], ["007", "Mill pond", 1250.25]]
ROWS += [["Mill pond", "Étang", 2]]


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "links.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return jm.read_landscape(path, **options)

    return read


def assert_right(landscape):
    assert landscape.names == ("007", "Mill pond", "Étang")
    np.testing.assert_array_equal(landscape.matrix, [[0, 0, 0.5], [1250.25, 0, 0], [0, 2, 0]])


SAVED = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "whitespace": CLEAN.replace("Mill pond", '"Mill pond"').replace(",", " \t "),
    "whitespace, decimal comma": EUROPEAN.replace("Mill pond", '"Mill pond"').replace(";", " "),
    "whitespace, quoted commas": CLEAN.replace("Mill pond", '"Mill pond"')
    .replace(",", " ")
    .replace("\n", ' "wet, dry"\n'),
    "decimal comma": EUROPEAN,
    "thousands points": EUROPEAN.replace("1250", "1.250"),
    "thousands spaces": EUROPEAN.replace("1250", "1\u202f250"),
    "thousands commas": CLEAN.replace("1250.25", '"1,250.25"'),
    "declared delimiter": "sep=;\n" + EUROPEAN,
    "stray spaces": CLEAN.replace(",", " , ").replace("l p", "l\xa0p"),
    "separate accents": unicodedata.normalize("NFD", CLEAN),
    "wide digits": CLEAN.replace("0.5", "\uff10\uff0e\uff15"),
    "empty rows": "\n" + CLEAN.replace("\n", "\n \n,,\n"),
    "empty columns": "".join(f",{line},\n" for line in CLEAN.splitlines()),
    "title": "Links of the pond network\n" + CLEAN,
    "title with commas": "Links, 2024\n\n" + CLEAN,
    "export details": "Exported by:,Ann\nVersion,3\n\n" + CLEAN,
    "comments": "# a, b, c\n" + CLEAN.replace("\n007", "\n# Étang,Étang,9\n007") + "# end\n",
    "commented header": "# weight,to,from\n.5,007,Étang\n1250.25,Mill pond,007\n2,Étang,Mill pond",
    "code fence": f"```csv\n{CLEAN}```\n",
    "groups": "Ends,,Amount\n" + CLEAN,
    "units": "from,to,weight\n,,(1/day)\n" + BODY,
    "dashes for units": "from,to,weight\n,,-\n" + BODY,
    "capitals": "FROM_NODE,ToNode,Weight (1/day)\n" + BODY,
    "no header": BODY,
    "title and no header": "Links\n" + BODY,
    "totals": CLEAN + "Total,,1252.75\n",
    "means": EUROPEAN + ";Mean;417,6\n",
    "units in cells": CLEAN.replace("5\n", "5 kg\n").replace("2\n", "2 kg\n"),
    "percent": CLEAN.replace("5\n", "5%\n").replace("2\n", "2%\n").replace("ght", "ght (%)"),
    "row numbers": ",from,to,weight\n"
    + "".join(f"{i},{x}\n" for i, x in enumerate(BODY.splitlines())),
}


@pytest.mark.parametrize("content", SAVED.values(), ids=SAVED)
def test_a_file_reads_the_same_however_it_was_saved(read, content):
    assert_right(read(content))


REFUSED = {
    "": "empty",
    "from,to,weight\n": "no rows of data",
    "from;to;weight\na;b;1,250\n": r'line 2.*decimal="," \(--decimal ,\)',
    "from;to;weight\na;b;1.250\n": r'line 2.*decimal="\." \(--decimal \.\)',
    "from;to;weight\na;b;1,5\nb;a;2.5\n": "different decimal marks",
    "from,to,weight\na,b,1,5\nb,a,2,5\n": "line 1.*3|line 2.*4 cells",
    "from,to,weight\na,b,1\nb,a\n": "line 3: this row has 2 cells",
    "a b 0,5\nb c 1,5\n": r"line 1.*--delimiter space",
    'from,to,note\na,b,"wet\nb,c,dry\n': "line 2: a quotation mark",
    "a,b,\nb,c,1\nc,a,2\n": "missing.*line 1",
    "a,b\nb,c,1\nc,a,2\n": "line 1 has 2",
    "a,b,heavy\nb,c,1\nc,a,2\n": r"line 1.*header=False \(--no-header\)",
    "from,to,weight\na,b,heavy\nb,c,1\nc,a,2\n": "'heavy' .line 2",
    "from,to,weight\na,b,1_0\nb,a,inf\n": "'1_0' .line 2.*'inf' .line 3",
    "from,to,weight\na,b,1\n#c,a,2\nb,a,2\n": "line 3.*name or start a comment",
    CLEAN + "Total,,1200\n": "line 5.*summary",
    "from,to,weight\na,b,5%\nb,a,7%\n": "'5%' .line 2",
    "from,to,weight\na,b,5 g\nb,a,7 kg\n": "'5 g' .line 2",
    b"\xd0\xcf\x11\xe0": "old or password-protected",
    b"PK\x03\x04 cut short": "damaged",
}


@pytest.mark.parametrize(("content", "message"), REFUSED.items())
def test_a_doubtful_file_is_refused_with_the_cause(read, content, message):
    with pytest.raises(FileError, match=f"(?s)links.csv.*({message})"):
        read(content)


def test_options_settle_the_doubts(read):
    assert read("from;to;weight\na;b;1,250\n", decimal=",").matrix[1, 0] == 1.25
    assert read("from;to;weight\na;b;1,250\n", decimal=".").matrix[1, 0] == 1250
    assert read("a b 0,5\nb c 1,5\n", delimiter="space").matrix[2, 1] == 1.5
    assert read("from,to\nПляж,a\n".encode("cp1251"), encoding="cp1251").names == ("a", "Пляж")


def test_a_western_code_page_reads_with_a_warning(read):
    with pytest.warns(UserWarning, match="line 2.*--encoding"):
        assert_right(read(CLEAN.encode("cp1252")))


def test_the_encoding_is_taken_from_the_whole_file(read):
    filler = "".join(f"a{i},a{i + 1}\n" for i in range(30_000))
    assert "Étang" in read(f"from,to\n{filler}a0,Étang\n").names
    with pytest.warns(UserWarning, match="line 30002.*'Étang'"):
        assert "Étang" in read(f"from,to\n{filler}a0,Étang\n".encode("cp1252")).names


@pytest.mark.parametrize("start", ["ID3", "MZ", "BM", "PAR1", "BZh", "RDX", "CDF", "mustard " * 40])
def test_a_table_may_start_like_another_format(read, start):
    assert read(f"{start},b,1\nb,c,2\nc,{start},3\n", format="edges").patches == 3


@pytest.mark.parametrize("cells", ["(1250.5),20", "1250.5-,20", '"(1,250.50)",20'])
def test_negative_numbers_as_in_accounts(saved, cells):
    with pytest.warns(UserWarning, match="read as negative"):
        table = jm.read_patches(saved("patch,x\na,{}\nb,{}".format(*cells.rsplit(",", 1))))
    assert table["x"].tolist() == [-1250.5, 20]


def test_a_name_may_start_like_a_comment(read):
    assert read("from,to\n#1,#2\n#2,a\na,#1\n").names == ("#1", "#2", "a")


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
            for cell in sheet[sheet.max_row]:
                if cell.value == "007":
                    cell.value, cell.number_format = 7, "000"
    book.save(path)
    return path


def test_a_workbook_gives_its_only_table_or_the_named_one(tmp_path):
    notes, inset = [["Collected in May"], ["by boat"]], [[], *([None, *row] for row in ROWS)]
    assert_right(jm.read_landscape(workbook(tmp_path / "a.xlsx", notes=notes, links=inset)))
    path = workbook(tmp_path / "b.xlsx", old=ROWS[:2], new=ROWS)
    with pytest.raises(FileError, match=r"'old', 'new'.*--sheet"):
        jm.read_landscape(path)
    assert_right(jm.read_landscape(path, sheet="New"))
    assert_right(jm.read_landscape(path, sheet="new", decimal=","))


def test_limits_are_stated(read, tmp_path, monkeypatch):
    with open(tmp_path / "large.csv", "wb") as stream:
        stream.truncate(decoding.MAX_BYTES + 1)
    with pytest.raises(FileError, match="limit is 500 MB"):
        jm.read_landscape(tmp_path / "large.csv")
    with zipfile.ZipFile(tmp_path / "large.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet1.xml", " " * 2_000_000)
    monkeypatch.setattr(decoding, "MAX_BYTES", 1_000_000)
    with pytest.raises(FileError, match="unpacked workbook has 2 MB"):
        jm.read_landscape(tmp_path / "large.xlsx")
    monkeypatch.setattr(layout, "MAX_CELLS", 10)
    with pytest.raises(FileError, match="limit of 10 cells"):
        read(CLEAN)


def test_a_file_that_is_not_there_is_named(tmp_path):
    with pytest.raises(FileError, match=r"nowhere\.csv: cannot be opened"):
        jm.read_landscape(tmp_path / "nowhere.csv")


def test_importing_loads_no_library_for_files():
    code = "import sys, jaxmeta; assert not {'pandas', 'openpyxl', 'networkx'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
