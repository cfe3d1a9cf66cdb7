"""Every format is read back by a reader that shares no code with its writer."""

import io
import re
import subprocess

import lxml.etree
import lxml.html
import polars as pl
import pytest
from rich.console import Console

from markcox.report import print_results
from markcox.report.text.markdown import results_markdown
from markcox.storage.frames import read_frame

FORMATS = ["csv", "html", "tex", "docx", "xlsx"]
AWKWARD = ["=1+1", "<b>", "50%_&", "$5", "Côte", "_a $b$ \\c", "[red]x--y", "-1 ~^{#}"]
LABEL = "@SUM(A1) & <i>$x$"


def number_in(text):
    return float(re.match(r"[\d.]+", text)[0])


@pytest.mark.parametrize("suffix", FORMATS)
def test_each_format_holds_the_numbers_in_estimates_csv(demo_report, read_table, suffix):
    rows = read_table(demo_report / f"supplementary_table.{suffix}")
    rows = [row for row in rows if len(row) == 13 and re.match(r"\d\.\d|NE", row[1][0])]
    models = pl.read_csv(demo_report / "estimates.csv").partition_by("mark")
    assert len(rows) == 63 and len(models) == 6
    for k, estimates in enumerate(models):
        for row, expected in zip(rows, estimates.iter_rows(named=True), strict=True):
            (ratio, bold), (interval, _) = row[1 + 2 * k : 3 + 2 * k]
            assert row[0][0] == expected["level"] or expected["level"] is None
            found = [number_in(ratio), *map(float, re.findall(r"[\d.]+", interval))]
            wanted = [expected[name] for name in ("hazard_ratio", "conf_low", "conf_high")]
            assert found == pytest.approx(wanted, abs=0.00051)
            assert bold is None or bool(bold) == (expected["p_value"] < 0.05)
            assert interval.endswith(")") == (expected["status"] == "ok")


@pytest.mark.parametrize("suffix", FORMATS)
def test_the_descriptive_table_agrees_with_the_gap_table(
    demo_results, demo_report, read_table, suffix
):
    rows = read_table(demo_report / f"descriptive_table.{suffix}")
    found = {row[0][0]: row[1][0].replace("\\", "") for row in rows if len(row) == 2}
    gaps = demo_results.fit.analysed_gaps()
    patients, refills = gaps.unique("subject"), gaps.filter(event=1)
    for label, who in {
        "Male": patients["sex"] == "Male",
        "COPD": patients["copd"] == "Yes",
    }.items():
        assert found[label] == f"{who.sum():,} ({100 * who.mean():.1f}%)"
    fills = patients["benzo_fills"]
    assert found["Benzodiazepine fills, mean (SD)"] == f"{fills.mean():.3f} ({fills.std():.2f})"
    for label, values in {
        "Refills per patient": gaps.group_by("subject").agg(pl.sum("event"))["event"],
        "Gap before each refill, days": refills["gap"],
        "Dose of each refill, OME": refills["mark"],
    }.items():
        quartiles = (values.quantile(q, "linear") for q in (0.5, 0.25, 0.75))
        assert found[label] == "{:g} ({:g}, {:g})".format(*quartiles)


def test_estimates_csv_loses_nothing(demo_results, demo_report):
    assert read_frame(demo_report / "estimates.parquet").equals(demo_results.fit.estimates)


@pytest.mark.parametrize("width", [50, 80, 120, 200])
def test_the_terminal_shows_every_number_whole(demo_results, width):
    console = Console(file=io.StringIO(), width=width)
    print_results(demo_results, console)
    text = console.file.getvalue()
    assert max(map(len, text.splitlines())) <= width
    assert ("part 1" in text) == (width == 50)
    numbers = demo_results.fit.estimates.select("hazard_ratio", "conf_low", "conf_high")
    assert sorted(re.findall(r"\d+\.\d{3}", text)) == sorted(
        f"{value:.3f}" for value in numbers.to_numpy().flat
    )


@pytest.fixture(scope="module")
def awkward_results(run_gaps, gap_table):
    return run_gaps(
        gap_table(240, site=AWKWARD * 30),
        covariates={"site": {"label": LABEL, "reference": "$5"}},
        inference={"curve": 3},
        prediction={"profiles": {"$1 or $2": {"site": "<b>"}}, "days": [30]},
        report={"title": "<script>alert(1)</script>"},
    )


@pytest.fixture(scope="module")
def awkward_report(awkward_results, written):
    return written(awkward_results)


@pytest.mark.parametrize("suffix", ["csv", "html", "docx", "xlsx"])
def test_users_text_stays_text_in_tables(awkward_report, read_table, suffix):
    labels = [row[0][0] for row in read_table(awkward_report / f"descriptive_table.{suffix}")]
    assert {LABEL, *AWKWARD} <= set(labels)
    labels = [row[0][0] for row in read_table(awkward_report / f"supplementary_table.{suffix}")]
    assert {f"{LABEL} (ref: $5)", *AWKWARD} - set(labels) == {"$5"}


def test_users_text_stays_text_in_figures_and_the_report(awkward_report):
    figure = lxml.etree.parse(awkward_report / "figures" / "main_figure.svg")
    page = lxml.html.parse(awkward_report / "report.html")
    for texts in (figure.iterfind(".//{*}text"), page.iterfind(".//figure//text")):
        assert {f"{LABEL} (1 of 2)", "Compared with $5", *AWKWARD} - {
            one.text for one in texts
        } == {"$5"}
    assert page.findtext(".//h1") == "<script>alert(1)</script>"
    assert page.find(".//script") is None and page.find(".//i") is None
    assert ">$1 or $2<" in (awkward_report / "figures" / "prediction.svg").read_text("utf-8")
    assert set(read_frame(awkward_report / "estimates.parquet")["level"]) == {*AWKWARD} - {"$5"}


def test_users_text_stays_text_in_markdown(awkward_results):
    from markdown_it import MarkdownIt

    html = MarkdownIt("commonmark").enable("table").render(results_markdown(awkward_results))
    labels = {cell.text_content().strip() for cell in lxml.html.fromstring(html).iter("td")}
    assert {f"{LABEL} (ref: $5)", *AWKWARD} - labels == {"$5"}


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "ascii"])
def test_users_text_survives_any_terminal(awkward_results, encoding):
    file = io.TextIOWrapper(io.BytesIO(), encoding=encoding, write_through=True)
    print_results(awkward_results, Console(file=file, width=200))
    text = file.buffer.getvalue().decode(encoding)
    assert all(
        level.encode(encoding, "backslashreplace").decode(encoding) in text for level in AWKWARD
    )


def pdf_text(path, program):
    command = [program("pdftotext"), "-layout", "-enc", "UTF-8", path, "-"]
    return subprocess.run(command, check=True, capture_output=True, encoding="utf-8").stdout


def compiled(source, folder, program):
    """Twice, since a longtable settles its widths in the second run."""
    command = [program("pdflatex"), "-interaction=nonstopmode", "-halt-on-error", source]
    for _ in range(2):
        log = subprocess.run(command, cwd=folder, check=True, capture_output=True).stdout
    assert b"Overfull" not in log
    return pdf_text(folder / f"{source.stem}.pdf", program)


def assert_has_every_interval(text, results):
    intervals = results.fit.estimates.select("conf_low", "conf_high").rows()
    assert all(f"({low:.3f}, {high:.3f})" in text for low, high in intervals)


def test_latex_compiles_and_fits_the_page(demo_results, demo_report, tmp_path, program):
    assert_has_every_interval(
        compiled(demo_report / "supplementary_table.tex", tmp_path, program), demo_results
    )
    assert "Synthetic data" in compiled(demo_report / "descriptive_table.tex", tmp_path, program)


def test_users_text_stays_text_in_latex(awkward_report, tmp_path, program):
    text = compiled(awkward_report / "descriptive_table.tex", tmp_path, program)
    assert [label for label in (LABEL, *AWKWARD) if label not in text] == []


def test_pdflatex_survives_what_it_cannot_set(run_gaps, gap_table, tmp_path, program):
    levels = ["a", "≥β₂", "中", "Жук", "😀", "tab\there\x00", "Łódź"]
    results = run_gaps(
        gap_table(210, site=levels * 30),
        covariates={"site": {"reference": "a"}},
        marks={"at": list(range(20, 80, 2)), "range": [0, 100], "bandwidth": 0.3},
    )
    for suffix in FORMATS:
        results.fit.table().save(tmp_path / f"table.{suffix}")
    text = compiled(tmp_path / "table.tex", tmp_path, program)
    assert all(part in text for part in ("[U+4E2D]", "[U+1F600]", "β", "Łódź", "part 6 of 6"))
    assert_has_every_interval(text, results)


def test_office_files_open_in_libreoffice(
    demo_results, demo_report, awkward_report, tmp_path, program
):
    sources = {
        "word.docx": demo_report / "supplementary_table.docx",
        "excel.xlsx": demo_report / "supplementary_table.xlsx",
        "awkward.csv": awkward_report / "descriptive_table.csv",
    }
    for name, source in sources.items():
        (tmp_path / name).write_bytes(source.read_bytes())
    profile = f"-env:UserInstallation={(tmp_path / 'profile').as_uri()}"
    command = [program("soffice"), profile, "--headless", "--convert-to", "pdf", *sources]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True, timeout=180)
    for name in ("word", "excel"):
        text = pdf_text(tmp_path / f"{name}.pdf", program)
        assert_has_every_interval(text, demo_results)  # none is wrapped or cut
        assert all(f"{ratio:.3f}" in text for ratio in demo_results.fit.estimates["hazard_ratio"])
    text = pdf_text(tmp_path / "awkward.pdf", program)
    assert "=1+1" in text and "@SUM(A1)" in text
