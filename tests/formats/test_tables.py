import datetime as dt
import io
import re
import zipfile

import openpyxl
import pandas as pd
import pytest
from support import shared, sir

import compartmental as cm

HEAD = ["date", "in_bed", "rate"]
DAYS = [dt.datetime(2020, 1, day) for day in (5, 12, 19)]
EXPECTED = pd.DataFrame({"date": DAYS, "in_bed": [3, 1234, None], "rate": [0.5, 1234.25, -2]})
EXPECTED = EXPECTED.astype({"date": "datetime64[us]"})  # pandas 2 would choose nanoseconds
CLEAN = "date,in_bed,rate\n2020-01-05,3,0.5\n2020-01-12,1234,1234.25\n2020-01-19,,-2\n"
GERMAN = "date;in_bed;rate\n05.01.2020;3;0,5\n12.01.2020;1.234;1.234,25\n19.01.2020;;-2\n"


def read(tmp_path, content, **options):
    path = tmp_path / "table"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return cm.read_table(path, **options)


def dated(form):
    text = CLEAN
    for day in DAYS:
        text = text.replace(f"{day:%Y-%m-%d}", day.strftime(form))
    return text


def workbook(*sheets):
    book = openpyxl.Workbook()
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    book.save(saved := io.BytesIO())
    return saved.getvalue()


ROWS = [HEAD, [DAYS[0], 3, 0.5], [DAYS[1], "1234", 1234.25], [DAYS[2], None, -2]]
VARIANTS = {
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
    },
    "code page": GERMAN.replace("1.234", "1\xa0234").encode("cp1252"),
    "line ends": CLEAN.replace("\n", "\r\n"),
    "old line ends": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",,", ",NA,").replace(",", "   "),
    "decimal commas": GERMAN,
    "declared separator": "sep=;\n" + GERMAN,
    "thousands": CLEAN.replace("1234,", '"1,234",').replace("1234.25", '"1,234.25"'),
    "apostrophes": CLEAN.replace("1234", "1'234"),
    "title": "Cases in a school, 2020\n\n" + CLEAN,
    "padded title": "Cases;;\nSource: the school;;\n;;\n" + GERMAN,
    "footer": CLEAN + "\nSource: the school, 2020\n",
    "units": CLEAN.replace("rate\n", "rate\n-,-,-\n"),
    "full-width digits": CLEAN.replace("1234,", "１２３４,"),
    "comments": "# made by a script\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n,,\n\n"),
    "empty columns": "".join(f",{line},,\n" for line in CLEAN.splitlines()),
    "stray spaces": CLEAN.replace(",", " , ").replace("\n", " \n"),
    "letter case": CLEAN.replace("date,in_bed,rate", "DATE,In_Bed,Rate"),
    "signs": CLEAN.replace(",-2", ",−2").replace("0.5", "50%").replace(",3,", ",+3E0,"),
    **{
        f"missing {mark}": CLEAN.replace(",,", f",{mark},")
        for mark in ("NA", "n/a", "#N/A", "-", "NULL")
    },
    **{
        form: dated(form)
        for form in ("%d/%m/%Y", "%m/%d/%y", "%Y/%m/%d", "%d-%b-%y", '"%B %d, %Y"')
    },
    **{
        form: dated(form)
        for form in ("%Y%m%d", "%Y-%m-%dT00:00:00Z", "%d %B %Y", "%m/%d/%Y 12:00 AM")
    },
    "workbook": workbook(ROWS),
    "workbook with a title and notes": workbook([["Read me"]], [["Cases"], [], *ROWS]),
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_each_way_of_saving_gives_the_same_table(variant, tmp_path):
    pd.testing.assert_frame_equal(read(tmp_path, VARIANTS[variant]), EXPECTED)


@pytest.mark.parametrize(
    ("content", "message", "options", "value"),
    [
        (
            "a,b\n1,03/04/2020\n",
            "line 2.*03 April 2020.*dayfirst=",
            {"dayfirst": True},
            dt.datetime(2020, 4, 3),
        ),
        ('a,b\n1,"1,234"\n', "1.234 or 1234.*decimal=", {"decimal": "."}, 1234),
        ("a;b\n1;1,234\n", "decimal=", {"decimal": ","}, 1.234),
        ("a;b\n1;1.234\n", "decimal=", {"decimal": ","}, 1234),
        ("b\n1,234\n", "decimal=", {"decimal": "."}, 1234),
        ("a,b\n1,7\n2,8\n3,lost\n", "line 4.*'lost'.*missing=", {"missing": "lost"}, 7),
        ("a,b\n1,7\n2,8\n3,9x\n", "text=", {"text": ["b"]}, "7"),
        ("x,y\na,b\n1,2\n3,4\n", "header=", {"header": 2}, 2),
        ("a,b\n1,Москва\n".encode("cp1251"), "encoding=", {"encoding": "cp1251"}, "Москва"),
        (
            workbook(*[[["a", "b"], [1, n], [2, 0]] for n in (5, 6)]),
            "sheet=",
            {"sheet": "Sheet2"},
            6,
        ),
    ],
    ids=range(10),
)
def test_an_ambiguous_file_names_the_option_that_settles_it(
    content, message, options, value, tmp_path
):
    with pytest.raises(cm.DataError, match=message):
        read(tmp_path, content)
    assert read(tmp_path, content, **options)["b"][0] == value


def bomb():
    with zipfile.ZipFile(
        packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED, compresslevel=1
    ) as archive:
        archive.writestr("xl/worksheets/sheet1.xml", b" " * 210_000_000)
    return packed.getvalue()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lambda: "", "empty"),
        (lambda: "a,b\n", "no rows"),
        (lambda: "a,b\n1,2\n3,4,5\n6,7\n", "line 3 has 3 cells"),
        (lambda: 'a,b\n1,"2\n3,4\n', "never closed"),
        (lambda: "a;b\n1;1,5\n2;2.5\n", "disagrees"),
        (lambda: "a,b\n13/01/2020,1\n01/13/2020,2\n", "disagrees"),
        (lambda: "a,b\n2020-02-28,1\n2020-02-30,2\n", "not a date"),
        (lambda: bytes(range(256)), "Cannot read"),
        (lambda: workbook(ROWS)[:900], "not a workbook"),
        (lambda: workbook([["a", "b"], [1, "=A2*2"], [2, 4]]), "no stored result"),
        (lambda: "1," * 30_000_000, "limit"),
        (lambda: "1," * 6_000_000, "limit"),
        (bomb, "limit"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(content, message, tmp_path):
    with pytest.raises(cm.DataError, match=message):
        read(tmp_path, content())


def test_guesses_are_announced_and_names_are_found_in_any_case(tmp_path):
    with pytest.warns(cm.DataWarning, match="Fälle"):
        table = read(tmp_path, "Tag;Fälle\n1;2\n".encode("cp1252"))
    assert table["Fälle"].tolist() == table["fälle"].tolist() == [2]
    with pytest.warns(cm.DataWarning, match="Total"):
        assert len(read(tmp_path, "day,n\n1,2\n2,3\nTotal,5\n")) == 2
    with pytest.raises(cm.DataError, match="does not exist"):
        cm.read_table(tmp_path / "absent.csv")


@pytest.mark.parametrize(
    "text",
    ["3,1\n0.5,2\n", ";Old;Young\nOld;2;0,5\nYoung;1;3\n", "Young,Old\nYoung,3,1\nOld,0.5,2\n"],
)
def test_contact_matrices_are_read_through_it(text, tmp_path):
    (path := tmp_path / "contacts.csv").write_text(text)
    for mixing in (path, cm.read_table(path)):
        assert cm.Strata("age", ["Young", "Old"], mixing=mixing).mixing == ((3, 1), (0.5, 2))


def test_interpolated_forcing_is_read_through_it(tmp_path):
    (path := tmp_path / "rain.csv").write_text(GERMAN)
    rain = cm.Interpolated.from_table("rain", path, time="Date", value="In_bed", start="2020-01-04")
    assert (rain.times, rain.values) == ((1, 8), (3, 1234))


def test_what_we_write_reads_back(tmp_path):
    run = sir().rename(S="=S").simulate(10)
    assert cm.read_table(run.to_csv(tmp_path / "run.csv"))["=S"].tolist() == run["=S"].tolist()


@pytest.mark.parametrize(
    "name", ["boarding_school", "chitnis2008", "contacts_kenya", "malaria_deaths"]
)
def test_real_files_read_as_pandas_reads_them(name):
    path = shared(f"data/{name}.csv")
    expected = pd.read_csv(path, parse_dates=["date"] * (name == "boarding_school"))
    expected = expected.astype(dict.fromkeys(expected.select_dtypes("datetime"), "datetime64[us]"))
    pd.testing.assert_frame_equal(cm.read_table(path), expected)


def march(*days):
    return [dt.datetime(2020, 3, day) for day in days]


@pytest.mark.parametrize(
    ("content", "options", "column", "expected"),
    [
        ("day,cases to date\n1,25000\n2,26000", {}, "cases to date", [25000, 26000]),
        ("date,n\n03.04.2020,5\n03.05.2020,6", {"dayfirst": False}, "date", march(4, 5)),
        ("date,n\n04.03.2020,5\n05.03.2020,6", {}, "date", march(4, 5)),
        ("date,n\n03.12.2020,5\n03.13.2020,6", {}, "date", march(12, 13)),
        ("date;n\n03.2020;5\n3.2020;6", {}, "date", march(1, 1)),
        ("day,n\n1,-999.0\n2,7.5", {"missing": [-999]}, "n", [None, 7.5]),
        ("Rainfall in mm\nrain\n1,5\n2,25\n3,75", {}, "rain", [1.5, 2.25, 3.75]),
        ("1,,,\n2,,,\n3,1,2,3\n4,1,2,3\n5,1,2,3", {}, "column 1", [1, 2, 3, 4, 5]),
        ("# of cases,day\n4,5\n2,6\n3,7", {}, "# of cases", [4, 2, 3]),
        (",day,n\n,1,5\n,2,6\n,Source: WHO,", {}, "n", [5, 6]),
        ("Updated,2020-04-01\n\nday,cases\n1,5\n2,6\n3,7", {}, "cases", [5, 6, 7]),
    ],
)
def test_what_could_be_misread_in_silence(tmp_path, content, options, column, expected):
    got = read(tmp_path, content, **options)[column]
    assert [None if pd.isna(cell) else cell for cell in got] == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("district,number of new cases\nA,<5\nB,5\nC,7\nD,9", "line 2.*not a number"),
        ("district,number of new cases\nA,*\nB,5\nC,7\nD,9", "line 2.*not a number"),
        ("day cases\n1 500\n2 600\n3 700", "separator="),
        ('day,n,notes\n1,5,"approx\n2,6,x\n3,7,"approx\n4,8,y', "line 2.*never closed"),
        ("day,cases,deaths\n1,1,234,\n2,999,3\n3,998,4", "line 2 has 4 cells"),
        ("date,n\n20/03/01,1\n20/03/02,1\n20/03/03,1", "year could be first or last"),
    ],
)
def test_what_cannot_be_settled_is_refused(tmp_path, content, message):
    with pytest.raises(cm.DataError, match=message):
        read(tmp_path, content)


def test_accents_stored_apart_from_their_letters_match_typed_names(tmp_path):
    (path := tmp_path / "mac.csv").write_text("re\u0301gion,n\nGene\u0300ve,1\nBern,2\n", "utf-8")
    assert list(cm.read_table(path)["région"]) == ["Genève", "Bern"]


def cells_of(column):
    return [None if pd.isna(cell) else cell for cell in column]


@pytest.mark.parametrize("separator", " \t,;")
@pytest.mark.parametrize("row_names", [("1", "2", "3"), ("12", "7", "30"), ("a", "b", "c"), None])
def test_what_r_writes(tmp_path, separator, row_names):
    rows = [['"Kisumu, town"', "500"], ['"NA"', "NA"], ['"a b"', "600"]]
    if row_names:
        rows = [[f'"{name}"', *row] for name, row in zip(row_names, rows, strict=True)]
    table = read(tmp_path, "\n".join(map(separator.join, [['"site"', '"n"'], *rows])) + "\n")
    assert cells_of(table["n"].dropna()) == [500, 600]
    assert cells_of(table["site"].dropna()) == ["Kisumu, town", "a b"]


@pytest.mark.parametrize("separator", " \t,")
def test_a_row_name_with_no_quotes_could_be_a_column_with_no_heading(tmp_path, separator):
    content = "day cases\n1 7 3\n2 14 8\n3 21 28\n".replace(" ", separator)
    with pytest.raises(cm.DataError, match="line 2 has 3 cells.*row_names=True.*add the heading"):
        read(tmp_path, content)
    assert read(tmp_path, content, row_names=True)["cases"].tolist() == [3, 8, 28]


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ('"x"\n"1" 3\n"2" 8\n"3" 9\n', [3, 8, 9]),
        ('"x" "n"\n"1" "the \\"old\\" ward" 3\n"2" "b" 8\n', ['the "old" ward', "b"]),
        ('"Cases"\n"x","n"\n"1",5\n"2",6\n"3",7', [1, 2, 3]),
        ("x,n\nA,3,\nB,4,\nC,5,", ["A", "B", "C"]),
        ("x,n\nNC,1\nND,NA\nNE,3\n,4", ["NC", "ND", "NE", None]),
        ("x,n\nND,1\nND,2", ["ND", "ND"]),
        ("x,n\nZA,1\nNA,2\nBW,3\nn/a,4", ["ZA", "NA", "BW", None]),
        ("x,n\nmale,1\nNA,2\nunknown,3\nfemale,4", ["male", None, "unknown", "female"]),
        ("x,n\nNan,1\nPhrae,2\nNaN,3", ["Nan", "Phrae", None]),
        ("n,x\n1,5\n2,ND\n3,NA\n4,7", [5, None, None, 7]),
        ("n,x\n1,-120\n2,-99\n3,40", [-120, -99, 40]),
        ("n,x\n1,1013.2\n2,999.9\n3,1001\n4,998", [1013.2, 999.9, 1001, 998]),
        ("n,x\n1,5\n2,6\nN,X,\n3,7\n4,8\n5,9", [5, 6, 7, 8, 9]),
        ("n,x\n1,０．５\n2,－２", [0.5, -2]),
        ("x,n\nNew\xa0York,1\nNew York,2", ["New York", "New York"]),
        ("x,n\n4-Mar-20,1\n2020-Mar-05,2\n6 Mar 2020 00:00,3", march(4, 5, 6)),
    ],
)
def test_labels_and_numbers_keep_their_meaning(tmp_path, content, expected):
    assert cells_of(read(tmp_path, content)["x"]) == expected


@pytest.mark.parametrize(
    "span", ["6-12 Jan 2020", "6–12 Jan 20", "Jan 6-12 2020", "6-12 Jan", "Jan 6-12", "6/12 Jan"]
)
def test_a_range_of_days_stays_text(tmp_path, span):
    assert read(tmp_path, f"week,n\n{span},1\n{span},2\n")["week"].tolist() == [span, span]


@pytest.mark.parametrize(
    ("mark", "value"),
    [
        ("-999", None),
        ("−999", None),
        ("-99.9", None),
        ("-9999.0", None),
        ("nil", None),
        ("9999", 9999),
    ],
)
def test_a_code_for_a_missing_value_is_warned_of_until_it_is_named(tmp_path, mark, value):
    content = f"day,rain\n1,3.5\n2,{mark}\n3,0\n4,-2\n"
    with pytest.warns(cm.DataWarning, match="line 3, column 'rain'.*missing="):
        assert cells_of(read(tmp_path, content)["rain"]) == [3.5, value, 0, -2]
    assert cells_of(read(tmp_path, content, missing=[mark])["rain"]) == [3.5, None, 0, -2]


def test_columns_that_share_a_name_are_numbered(tmp_path):
    with pytest.warns(cm.DataWarning, match=r"'Hill \(1\)', 'Hill \(2\)'"):
        table = read(tmp_path, "Day,Hill,Lake,Hill\n1,3,10,4\n2,5,12,6\n")
    assert "Hill" not in table
    assert table[table["Day"] == 2][["Hill (1)", "Lake", "Hill (2)"]].values.tolist() == [
        [5, 12, 6]
    ]


def rewritten(book, *changes):
    with (
        zipfile.ZipFile(io.BytesIO(book)) as old,
        zipfile.ZipFile(packed := io.BytesIO(), "w") as new,
    ):
        for name in old.namelist():
            part = old.read(name)
            for pattern, replacement in changes:
                part = re.sub(pattern, replacement, part)
            new.writestr(name, part)
    return packed.getvalue()


def test_a_strict_workbook_with_a_formula_whose_result_is_empty(tmp_path):
    book = rewritten(
        workbook([*ROWS[:3], [DAYS[2], 0, -2]]),
        (rb'<c r="B4".*?</c>', b'<c r="B4" t="str"><f>IF(D4="","",D4)</f><v></v></c>'),
        (rb'<c r="A2".*?</c>', b'<c r="A2" t="d"><v>2020-01-05</v></c>'),
        (rb"<workbook ", b'<workbook conformance="strict" '),
        (
            rb"schemas.openxmlformats.org/(spreadsheetml|officeDocument)/2006",
            rb"purl.oclc.org/ooxml/\1",
        ),
    )
    pd.testing.assert_frame_equal(read(tmp_path, book), EXPECTED)
