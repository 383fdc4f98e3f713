import datetime
import io

import numpy as np
import pandas as pd
import polars
import pytest
import xlwt
from hypothesis import given, settings
from hypothesis import strategies as st

import rtdjax

TIME = np.arange(12) * 30.0
OUTLET = np.array([0.25, 0.5, 3.75, 9.5, 12.25, 10.5, 7.25, 4.5, 2.25, 1.5, 0.75, 0.5])
FRAME = pd.DataFrame({"time": TIME, "outlet": OUTLET})


def read(text, **options):
    return rtdjax.read(io.BytesIO(text.encode() if isinstance(text, str) else text), **options)


def table(times=TIME, readings=OUTLET, header="time,outlet"):
    return "\n".join([header, *(f"{time},{reading}" for time, reading in zip(times, readings, strict=True))])


def assert_clean(record, time=TIME):
    assert record.time == pytest.approx(time, abs=1e-3)
    assert record.outlet == pytest.approx(OUTLET)


@settings(max_examples=300)
@given(st.data())
def test_a_table_in_any_dialect_reads_back(data):
    def pick(*choices):
        return data.draw(st.sampled_from(choices))

    separator, mark, ending = pick(",", ";", "\t", " "), pick(".", ","), pick("\n", "\r\n", "\r")
    quote = '"' if separator == mark else pick("", '"')
    readings = [
        value / 100
        for value in data.draw(st.lists(st.integers(-90_000, 90_000), min_size=12, max_size=12, unique=True))
    ]
    rows = [
        [f"{quote}{value:.2f}{quote}".replace(".", mark) for value in row]
        for row in zip(TIME, readings, strict=True)
    ]
    rows = rows[:: pick(1, -1)]
    header = pick([["time", "outlet"]], [["Time", "Conc_µ"], ["s", "mg/L"]], [["TIME", "OUTLET"]], [])
    trailing = pick("", separator)
    lines = [separator.join(row) + trailing for row in header + rows]
    lines.insert(data.draw(st.integers(3, 11)), pick("", "# valve checked", "pump restarted"))
    lines = pick([], ["Run of tank 4 in May"], ["# logger 7", ""]) + lines
    record = read(
        (ending.join(lines) + pick("", ending)).encode(pick("utf-8", "utf-8-sig", "utf-16", "cp1252"))
    )
    assert record.time == pytest.approx(TIME)
    assert record.outlet == pytest.approx(readings)


START = datetime.datetime(2025, 3, 14, 23, 57)
MOMENTS = [START + datetime.timedelta(seconds=second) for second in TIME]


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%d %H:%M:%S",
        "%Y-%m-%dT%H:%M:%SZ",
        "%d.%m.%Y %H:%M:%S",
        "%m/%d/%y %I:%M:%S %p",
        "%d-%b-%Y %H:%M:%S",
        "%H:%M:%S",
        "%I:%M:%S %p",
    ],
)
def test_timestamps_across_midnight(spelling):
    assert_clean(read(table([moment.strftime(spelling) for moment in MOMENTS])))


def test_the_order_of_day_and_month_is_obeyed():
    text = table([f"0{day}/04/2025 08:00" for day in range(1, 5)], OUTLET[:4])
    assert read(text, date_order="dmy").time[1] == 86400
    assert read(text, date_order="mdy").time[1] == 31 * 86400
    assert read(table([f"{day}.04.2025" for day in range(11, 15)], OUTLET[:4])).time[-1] == 3 * 86400


def test_other_kinds_of_time():
    assert_clean(read(table([m.strftime("%d/%m/%Y,%H:%M:%S") for m in MOMENTS], header="date,time,outlet")))
    assert_clean(read(table(1.7e9 + TIME)))
    assert_clean(read(table(45730.5 + TIME / 86400, header="date,outlet")))
    assert_clean(read(table((0.999 + TIME / 86400) % 1, header="day fraction,outlet")))
    assert_clean(read("outlet\n" + "\n".join(map(str, OUTLET)), dt=30))


def test_workbooks_by_content_and_frames(tmp_path):
    for engine in ("openpyxl", "odf"):
        buffer = io.BytesIO()
        pd.DataFrame({"when": MOMENTS, "outlet": OUTLET}).to_excel(
            buffer, engine=engine, startrow=2, index=False
        )
        assert_clean(read(buffer.getvalue()))
    book = xlwt.Workbook()
    for name in ("first", "second"):
        sheet = book.add_sheet(name)
        for row, cells in enumerate([FRAME.columns, *FRAME.to_numpy()]):
            for column, cell in enumerate(cells):
                sheet.write(row, column, cell)
    book.save(tmp_path / "misnamed.csv")
    with pytest.raises(rtdjax.InputError, match="first, second.*--sheet"):
        rtdjax.read(tmp_path / "misnamed.csv")
    assert_clean(rtdjax.read(tmp_path / "misnamed.csv", sheet="second"))
    assert_clean(rtdjax.read(FRAME))
    assert_clean(rtdjax.read(polars.DataFrame({"stamp": MOMENTS, "c": OUTLET})))


def test_leftover_columns_and_full_width_digits():
    assert_clean(read(FRAME.assign(operator="day shift", spare=np.nan).to_csv()))
    assert_clean(read(table().replace("0.25", "０．２５")))


def test_a_note_is_kept_and_can_be_the_start():
    lines = table().split("\n")
    record = read("\n".join([*lines[:3], "dye added", *lines[3:]]), start="dye")
    assert_clean(record, TIME - 60)
    assert record.notes == (rtdjax.Note(0.0, "dye added"),)


def test_missing_readings_and_left_out_rows_are_mentioned():
    record = read(table().replace("9.5", "n/a").replace("\n30.0,", "\n,"))
    assert len(record) == 11 and np.isnan(record.outlet).sum() == 1
    assert "Left out 1 row" in record.warnings[0]
    assert any("no reading in 1" in step for step in record.steps)


def test_a_repeated_time_is_a_jump_in_the_inlet():
    record = read("time,inlet,outlet\n0,0,0\n1,0,0\n1,1,\n2,1,0.39\n3,1,0.63")
    time, inlet = record.inlet_samples()
    outlet = rtdjax.simulate("tank(tau=2)", [2.0, 3.0], inlet, inlet_time=time, hold="linear")
    assert outlet == pytest.approx(1 - np.exp([-0.5, -1]))


def test_a_separate_inlet_file_is_aligned_on_time():
    earlier = [moment - datetime.timedelta(seconds=10) for moment in MOMENTS]
    record = read(
        table(MOMENTS),
        inlet_file=io.StringIO(table(earlier, header="time,conductivity")),
        window=("23:58", None),
    )
    assert record.time[0] == 0 and record.outlet[0] == OUTLET[2]
    assert record.inlet_time[0] == pytest.approx(20) and record.inlet[0] == OUTLET[3]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (table([f"0{day}/04/2025" for day in range(1, 10)], OUTLET[:9]), "--date-order"),
        (table(range(12), [f'"1,{234 + k}"' for k in range(12)]), "--decimal"),
        (FRAME.rename(columns={"outlet": "a"}).assign(b=OUTLET**2).to_csv(index=False), "'a'.*'b'.*--outlet"),
        (table(header="time,inlet"), "look like the inlet"),
        (table().replace("9.5", "-9999"), "--missing"),
        (table().replace("9.5", "~0.1"), "line 5"),
        ("", "empty"),
        (bytes(range(256)), "binary"),
        (b"PK\x03\x04 not a workbook", "not a workbook"),
        ("1,2\n" * 10_002_000, "limit of 10,000,000 rows"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "bytes",
)
def test_what_is_ambiguous_or_impossible_names_its_cause(content, message):
    with pytest.raises(rtdjax.InputError, match=message):
        read(content)


def test_an_unknown_column_lists_the_valid_ones():
    with pytest.raises(rtdjax.InputError, match="1 'time', 2 'outlet'"):
        read(table(), outlet="salt")


@pytest.mark.parametrize("odd_row", ["", "70000.5,\n", "pump on\n", "\n"])
def test_a_long_file_of_numbers_loses_nothing(odd_row, tmp_path):
    rows = [f"{row},{row % 97 / 8}\n" for row in range(100_000)]
    (tmp_path / "long.csv").write_text("".join(["time,outlet\n", *rows[:70_001], odd_row, *rows[70_001:]]))
    record = rtdjax.read(tmp_path / "long.csv")
    assert record.outlet_samples()[1].tolist() == (np.arange(100_000) % 97 / 8).tolist()
    assert len(record.notes) == ("pump" in odd_row)
