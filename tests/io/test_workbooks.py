"""Choosing a sheet, and refusing one that would not fit."""

import zipfile

import openpyxl
import pytest
from oracles import close

import qsd_sparse as qsd
from qsd_sparse._io import workbooks


def book_of(path, **rates):
    book = openpyxl.Workbook()
    book.active["A1"] = "About this model"
    for name, rate in rates.items():
        sheet = book.create_sheet(name)
        for row in (["Yearly rates"], [], [None, "up", "down"], ["up", -rate, rate], ["down"]):
            sheet.append([None, *row])
    book.save(path)
    return book


def test_a_sheet_is_found_or_asked_for(tmp_path):
    path = tmp_path / "a.xlsx"
    book_of(path, pumps=0.25)
    close(qsd.mean_times(qsd.read(path)), [4], 1e-14)
    book_of(path, pumps=0.25, valves=0.125)
    with pytest.raises(qsd.ModelError, match=r"valves.*sheet="):
        qsd.read(path)
    close(qsd.mean_times(qsd.read(path, sheet="valves")), [8], 1e-14)


def test_a_far_cell_is_refused(tmp_path):
    book = book_of(tmp_path / "a.xlsx", pumps=0.25)
    book["pumps"]["XFD1000000"] = 1
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(MemoryError, match="16,384,000,000 cells"):
        qsd.read(tmp_path / "a.xlsx")


def test_the_limit_is_on_the_unpacked_size(tmp_path, monkeypatch):
    monkeypatch.setattr(workbooks, "MOST_BYTES", 10**5)
    with zipfile.ZipFile(tmp_path / "a.ods", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("content.xml", " " * 10**6)
    with pytest.raises(MemoryError, match="unpacks to 1,000,000 bytes"):
        qsd.read(tmp_path / "a.ods")
