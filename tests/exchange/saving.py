"""One table, as the bytes of each kind of file."""

import io
import zipfile
from pathlib import Path

import pandas
import pyreadstat
import xlsxwriter
import xlwt


def xlsx(rows, formats=None, merged=()):
    """`formats` are by column. Text that begins with # is an error, and with = a bare formula."""
    out = io.BytesIO()
    with xlsxwriter.Workbook(out, {"default_date_format": "dd/mm/yy"}) as book:
        sheet = book.add_worksheet()
        forms = {n: book.add_format({"num_format": x}) for n, x in (formats or {}).items()}
        for corners in merged:
            sheet.merge_range(*corners, "")
        for row, cells in enumerate(rows):
            for column, cell in enumerate(cells):
                if str(cell).startswith("#"):
                    sheet.write_formula(row, column, "=NA()", None, cell)
                else:
                    sheet.write(row, column, cell, forms.get(column))
    return out.getvalue()


def xls(rows, formats=None):
    book, out = xlwt.Workbook(), io.BytesIO()
    sheet = book.add_sheet("Data")
    for row, cells in enumerate(rows):
        for column, cell in enumerate(cells):
            if str(cell).startswith("#"):
                sheet.row(row).set_cell_error(column, f"{cell}!")
            elif cell != "":
                form = (formats or {}).get(column, "General")
                sheet.write(row, column, cell, xlwt.easyxf(num_format_str=form))
    book.save(out)
    return out.getvalue()


def ods(rows, formats=None):
    def cell(value, column):
        kind, text = 'office:value-type="string"', value
        if str(value).startswith("#"):
            kind += ' office:string-value=""'
        elif not isinstance(value, str):
            kind = f'office:value-type="float" office:value="{value}"'
            text = str(value).zfill(len((formats or {}).get(column, "")))
        return f"<table:table-cell {kind}><text:p>{text}</text:p></table:table-cell>"

    lines = ("".join(cell(x, n) for n, x in enumerate(cells)) for cells in rows)
    body = "".join(f"<table:table-row>{line}</table:table-row>" for line in lines)
    names = (
        f'xmlns:{x}="urn:oasis:names:tc:opendocument:xmlns:{x}:1.0"'
        for x in ("office", "table", "text")
    )
    out = io.BytesIO()
    with zipfile.ZipFile(out, "w") as book:
        book.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        book.writestr("META-INF/manifest.xml", "<manifest/>")
        book.writestr(
            "content.xml",
            f"<office:document-content {' '.join(names)}><office:body><office:spreadsheet>"
            f'<table:table table:name="Data">{body}</table:table>'
            "</office:spreadsheet></office:body></office:document-content>",
        )
    return out.getvalue()


def dataset(kind, rows, **keys):
    """`kind` is sav, dta or xport."""
    getattr(pyreadstat, f"write_{kind}")(
        pandas.DataFrame(rows[1:], columns=rows[0]), "made", **keys
    )
    return Path("made").read_bytes()
