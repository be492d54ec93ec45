import json
import struct
from datetime import date
from zipfile import ZipFile

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from market_data.base.errors import InputError
from market_data.base.settings import Settings
from market_data.files import TableFile, TableSource, read_table
from market_data.files.text import read_text

CLEAN = "Date,Name,Amount\n2024-01-31,Zoë,1234.5\n2024-02-01,Bob,-2.25\n"
DAYS = [date(2024, 1, 31), date(2024, 2, 1)]
EXPECTED = (DAYS, ["Zoë", "Bob"], [1234.5, -2.25])


class Section(Settings):
    table: TableSource


@pytest.fixture
def save(tmp_path):
    def write(text, encoding="utf-8"):
        (tmp_path / "table.csv").write_bytes(text.encode(encoding))
        return tmp_path / "table.csv"

    return write


def contents(source, **options):
    table = read_table(source, **options)
    columns = table.dates("date"), table.text("name"), table.numbers("amount")
    table.check()
    return tuple(column.tolist() for column in columns)


def one_column(cells):
    return read_table(pl.DataFrame({"x": cells}))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_text_is_the_same_however_it_was_saved(save, encoding, line_end):
    assert read_text(save(CLEAN.replace("\n", line_end), encoding)) == CLEAN


def test_another_code_page_can_be_named(save):
    table = read_table(TableFile(file=save("name,x\nŁódź,1\n", "cp1250"), encoding="cp1250"))
    assert table.text("name").tolist() == ["Łódź"]


@pytest.mark.parametrize("expect", [(), ("date", "amount")])
@pytest.mark.parametrize(
    "text",
    [
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", " , "),
        CLEAN.replace("\n", ",\n") + ",,,\n",
        CLEAN.replace("\n", "\n\n  \n"),
        CLEAN.replace("Date,Name,Amount", " DATE ,name,Amount (USD)"),
        CLEAN.replace("Amount\n", "Amount\n,-,USD\n"),
        CLEAN.replace("1234.5", '"$1,234.50"').replace("-2.25", "(2.25)"),
        "sep=;\n" + CLEAN.replace(",", ";").replace("1234.5", "1.234,5").replace("2.25", "2,25"),
        CLEAN.replace(",", ";").replace("1234.5", "1\u00a0234,5").replace("-2.25", "\u22122,25"),
        "Quarterly report, final\nDate:,2024-03-01\n\n" + CLEAN,
        "Policy,,Money\n" + CLEAN,
        CLEAN + "Total,,1232.25\nSource: our own ledger\n",
        CLEAN + "YTD 2024,,1232.25\n,* Not yet audited,\n",
        "Ledger, by day\tSaved: today\n\n" + CLEAN.replace(",", "    "),
        CLEAN.replace("Amount", "Amount ($000)").replace("1234.5", "1.2345").replace("2.25", "0.00225"),
    ],
)
def test_a_file_as_people_save_it_reads_like_a_clean_one(save, text, expect):
    assert contents(save(text), expect=expect) == EXPECTED


def test_frames_and_parquet_read_like_csv(save, tmp_path):
    frame = pd.read_csv(save(CLEAN), parse_dates=["Date"])
    frame.to_parquet(tmp_path / "table.parquet")
    in_tokyo = frame.set_index("Date").tz_localize("Asia/Tokyo")
    for source in (frame, in_tokyo, pl.from_pandas(frame), tmp_path / "table.parquet"):
        assert contents(source) == EXPECTED


def test_a_workbook_keeps_its_types_and_row_numbers(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me first"])
    sheet = book.create_sheet("Data")
    for row in (["Title"], [], ["Date", "Fee", "Units"], [DAYS[0], 0.005, 1.234], [DAYS[1], 0.01, 2.345]):
        sheet.append(row)
    sheet["B4"].number_format = sheet["B5"].number_format = "0.0%"
    book.save(path := tmp_path / "book.xlsx")
    table = read_table(path)
    assert table.lines.tolist() == [4, 5]
    assert table.dates("date").tolist() == DAYS
    assert table.rates("fee").tolist() == [0.005, 0.01]
    assert table.numbers("units").tolist() == [1.234, 2.345]

    book.copy_worksheet(sheet).title = "Other"
    book.save(path)
    with pytest.raises(InputError, match=r'several sheets.*"Data", "Other".*sheet ='):
        read_table(path)
    assert len(read_table(TableFile(file=path, sheet="other"))) == 2


@given(
    st.dates(date(1970, 1, 1), date(2068, 12, 31)),
    st.sampled_from(
        [
            *("%Y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%d/%m/%Y", "%d.%m.%y", "%d %b %Y", "%d-%b-%y", "%B %d, %Y"),
            *(
                "%a, %d %b %Y",
                "%d%b%Y",
                "%Y-%m-%d 23:30:00-05:00",
                "%Y-%m-%dT00:00:00.000Z",
                "%d/%m/%Y 4:00 PM",
            ),
        ]
    ),
)
def test_any_usual_spelling_gives_the_date(day, spelling):
    assert one_column([day.strftime(spelling)]).dates("x", day_first=True).tolist() == [day]


def test_serial_numbers_months_and_quarters():
    days = one_column(["45322", "45322.75", "2024-01", "Jan 2024", "202401", "2023Q4", "Q4 2023"]).dates("x")
    assert days.tolist() == [date(2024, 1, 31)] * 5 + [date(2023, 12, 31)] * 2


def test_day_and_month_order_is_shown_given_or_refused():
    assert one_column(["1/2/24", "31/1/24"]).dates("x").tolist() == DAYS[::-1]
    assert one_column(["2/1/24", "1/31/24"]).dates("x").tolist() == DAYS[::-1]
    assert one_column(["1/2/24"]).dates("x", day_first=True).tolist() == DAYS[1:]
    with pytest.raises(InputError, match=r'"1/2/24" could be day first or month first. Set the.key'):
        one_column(["1/1/24", "1/2/24"]).dates("x", key="the.key")


@given(st.lists(st.integers(-(10**11), 10**11), min_size=1), st.sampled_from([",.", ".,", " ,", "'."]))
def test_grouped_numbers_round_trip(cents, marks):
    cells = [f"{amount / 100:,.2f}".translate(str.maketrans(",.", marks)) for amount in cents]
    assert one_column(cells).numbers("x").tolist() == [amount / 100 for amount in cents]


def test_the_decimal_mark_is_shown_given_or_refused(save):
    assert read_table(save("a;b\n1.234;0,5\n")).numbers("a").tolist() == [1234]
    assert read_table(save("a;b\n1.234;0.5\n")).numbers("a").tolist() == [1.234]
    assert read_table(TableFile(file=save("a;b\n1.234;5\n"), decimal=",")).numbers("a").tolist() == [1234]
    with pytest.raises(InputError, match="decimal mark or a thousands separator"):
        read_table(save("a;b\n1.234;5\n")).numbers("a")


def test_percent_is_shown_given_or_refused(save):
    table = read_table(save("signed,named (%),large,small\n0.5%,0.5,5,0.5\n"))
    assert (
        table.rates("signed", unit="decimal") == table.rates("named") == table.rates("small", unit="percent")
    )
    assert (table.rates("signed")[0], table.rates("large")[0]) == (0.005, 0.05)
    with pytest.raises(InputError, match='Set the_unit to "percent" or "decimal"'):
        table.rates("small", key="the_unit")


def test_all_bad_rows_come_in_one_message(save):
    rows = [
        "x,2024-01-01,1",
        'y,2024-02-30,"1"',
        '"two\nlines",2024-01-01,abc',
        "",
        "z,2024-01-01,",
        "z,2024-01-01,1,000",
    ]
    table = read_table(
        save("\n".join(["Title", "id,day,amount", *rows, "w,2024-01-01,-1", "v,2024-01-01,inf"]))
    )
    table.dates("day")
    table.flag(~(table.numbers("amount") > 0), "amount", "is not positive")
    with pytest.raises(InputError) as refusal:
        table.check()
    first, *faults = str(refusal.value).splitlines()
    assert "table.csv: 6 bad rows" in first
    assert [fault.strip().split(". ")[0] for fault in faults] == [
        'row 4, column "day" ("2024-02-30"): is not a date',
        'rows 5, 11, column "amount" ("abc", "inf"): is not a number',
        'row 8, column "amount": has no value',
        "row 9: does not have the table's 3 cells",
        'row 10, column "amount" ("-1"): is not positive',
    ]


def test_the_header_and_the_rows_can_be_named(save):
    path = save("Kind,Code,Sum\nsex,year,x\nM,2020.0,1\nF,2020.0,2\nF,2021.0,3\n")
    assert read_table(
        TableFile(file=path, header_row=2, where={"Sex": "f", "year": 2020})
    ).lines.tolist() == [4]
    with pytest.raises(InputError, match=r"no row has U .* M, F"):
        read_table(TableFile(file=path, header_row=2, where={"sex": "U"}))


def test_a_fund_called_total_is_no_total(save):
    assert len(read_table(save("fund,beta\nGrowth,1.1\nTotal Bond Market,0.1\n"))) == 2


def test_basis_points_in_a_header_outrank_the_usual_unit(save):
    table = read_table(save("id,fee (bps)\na,125\n"))
    assert table.rates("fee", unit="decimal") == pytest.approx([0.0125])
    assert "multiplied by 0.0001" in table.notes[0]


def ods_parts(rows):
    def cell(value):
        kind = "string" if isinstance(value, str) else "float"
        number = f' office:value="{value}"' * (kind == "float")
        text = f"<text:p>{value}</text:p>"
        return f'<table:table-cell office:value-type="{kind}"{number}>{text}</table:table-cell>'

    body = "".join(f"<table:table-row>{''.join(map(cell, row))}</table:table-row>" for row in rows)
    return {
        "mimetype": "application/vnd.oasis.opendocument.spreadsheet",
        "META-INF/manifest.xml": "<manifest:manifest/>",
        "content.xml": f'<office:document-content><table:table table:name="S">{body}</table:table>'
        "</office:document-content>",
    }


def xlsb_parts(rows):
    def record(kind, data=b""):
        return (
            (bytes([kind]) if kind < 128 else bytes([kind % 128 + 128, kind // 128]))
            + bytes([len(data)])
            + data
        )

    def text(value):
        return struct.pack("<I", len(value)) + value.encode("utf-16-le")

    cells = b""
    for line, row in enumerate(rows):
        cells += record(0, struct.pack("<I13x", line))
        for place, value in enumerate(row):
            kind, data = (6, text(value)) if isinstance(value, str) else (5, struct.pack("<d", value))
            cells += record(kind, struct.pack("<II", place, 0) + data)
    size = record(148, struct.pack("<4I", 0, len(rows) - 1, 0, len(rows[0]) - 1))
    target = '<Relationships><Relationship Id="r" Type="{}" Target="{}"/></Relationships>'.format
    kinds = "http://schemas.openxmlformats.org/officeDocument/2006/relationships/"
    return {
        "_rels/.rels": target(kinds + "officeDocument", "xl/workbook.bin"),
        "xl/_rels/workbook.bin.rels": target(kinds + "worksheet", "worksheets/sheet1.bin"),
        "xl/workbook.bin": record(156, bytes(8) + text("r") + text("S")) + record(144) + record(132),
        "xl/worksheets/sheet1.bin": record(129) + size + record(145) + cells + record(146),
    }


@pytest.mark.parametrize("parts", [ods_parts, xlsb_parts])
def test_other_workbooks_open_and_do_not_guess_at_percent(tmp_path, parts):
    rows = [["Date", "Name", "Amount", "Fee (%)"], [45322, "Zoë", 1234.5, 0.01], [45323, "Bob", -2.25, 0.02]]
    with ZipFile(tmp_path / "book", "w") as book:
        for name, content in parts(rows).items():
            book.writestr(name, content)
    assert contents(tmp_path / "book") == EXPECTED
    with pytest.raises(InputError, match="formatted as percent"):
        read_table(tmp_path / "book").rates("fee")


def test_blanks_are_allowed_on_request():
    table = one_column(["1", ".", "", "N/A"])
    assert np.isnan(table.numbers("x", optional=True)).tolist() == [False, True, True, True]
    table.check()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("Date,Amount\n", "no rows"),
        ("2024-01-01,1\n2024-01-02,2\n", "no header row"),
        ('Amount,Name\n1,"open\n2,b\n3,c\n', "row 2: a quotation mark"),
        ("x,AMOUNT ,Amount\n1,2,3\n", "2 columns are called"),
        ("x,amuont\n1,2\n", 'Is it "amuont"'),
        ("PK\x03\x04 cut short", "workbook"),
        ("\xd0\xcf\x11\xe0 cut short", "workbook"),
        ("PAR1 cut short", "Parquet"),
        ("\x89PNG\x00 and more bytes", "not readable"),
    ],
)
def test_what_cannot_be_read_is_refused_with_its_cause(save, text, message):
    with pytest.raises(InputError, match=message):
        read_table(save(text, "latin-1")).numbers("amount")


def test_a_study_names_a_file_beside_it_or_holds_a_frame(save):
    path = save(CLEAN)
    for given_as in ("table.csv", {"file": "table.csv", "decimal": "."}):
        section = Section.model_validate({"table": given_as}, context={"folder": path.parent})
        assert contents(Section.model_validate_json(section.model_dump_json()).table) == EXPECTED

    frame = pd.read_csv(path)
    section, label = Section(table=frame), Section(table=frame).model_dump_json()
    frame.loc[0, "Amount"] = 0
    assert contents(Section(**section.model_dump()).table) == EXPECTED
    assert section.model_dump_json() == label != Section(table=frame).model_dump_json()
    with pytest.raises(ValueError, match="Pass it again"):
        Section(**json.loads(label))


def test_a_frame_may_have_columns_that_cannot_be_read():
    class Section(Settings):
        table: TableSource

    frame = pl.DataFrame({"Amount": [1.5, 2.0], "Left": [DAYS[1] - DAYS[0]] * 2, "Tags": [["a"], []]})
    table = read_table(Section(table=frame).table)
    assert table.numbers("amount").tolist() == [1.5, 2.0]
    assert Section(table=frame) != Section(table=frame.reverse())
    with pytest.raises(InputError, match="is not text, a number or a date"):
        table.numbers("left")
