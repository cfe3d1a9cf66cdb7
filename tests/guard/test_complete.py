"""The guard uses every name that the release documented, and its comparison can fail.

The lists are of commit 1e2a8eb, and never lose a name.
"""

import ast
import inspect
import re
import tomllib
from collections import defaultdict
from pathlib import Path

import pytest

import markcox

from .comparison import Including, Roughly, differences

HERE = Path(__file__).parent

STUDY_KEYS = {
    "sources.*": "path sql sheet table separator encoding columns types date_format decimal "
    "missing max_unreadable status_codes ten_digit_ndc match_ids procedure_concepts drug_types",
    "sources": "surgeries fills products gaps omop",
    "cohort": "data_end reporting_lag_days data_start sql criteria opioid_naive naive_window "
    "require_initial_fill initial_window history_window first_gap_from",
    "dose": "factors own_factors names implausible_above",
    "duckdb": "memory_limit threads",
    "marks": "at transform range bandwidth bandwidth_grid kernel degree",
    "covariates.*": "reference cuts levels categorical per missing label level_labels",
    "model": "first_gap_only order_by missing strata cluster unknown_mark_model confidence seed",
    "inference": "tests trends curve contrasts check_hazards",
    "inference.trends.*": "covariate level direction",
    "prediction": "profiles days cuts",
    "report": "title synthetic smallest_count plot digits vector_format subject_name event_name "
    "mark_name mark_unit time_unit",
    "gates": "max_cohort_shrink max_unknown_dose_rise max_source_shrink min_last_month_fills "
    "max_estimate_move",
    "": "study variants grid",  # Of a file of variants.
    "variants.*": "drop",
}
FLAGS = {
    "--version": "",
    "demo": "--out --direct",
    "init": "",
    "check": "",
    "run": "--out --direct --workers --dask",
    "refresh": "--store --accept --direct --workers --dask",
    "releases": "--store",
    "compare": "--store",
    "serve": "--store --cron --timezone --port --workers --dask",
    "batch": "--out --direct --workers --dask",
    "simulate": "--out --replications --n --effect --baseline --censoring --correlation "
    "--bandwidth --degree --seed --direct --workers --dask",
}
# Those before the star can be given by position.
ARGUMENTS = {
    "fit": "gaps covariates marks * reference cuts levels missing transform mark_range bandwidth "
    "bandwidth_grid kernel degree first_gap_only order_by strata cluster unknown_mark_model "
    "confidence seed",
    "simulate_gaps": "n * effect baseline censoring correlation gaps_per_subject seed",
    "load_release": "store name",
    "list_releases": "store",
    "Fit.curve": "marks",
    "Fit.contrast": "from_mark to_mark",
    "Fit.tests": "marks * trends",
    "Fit.check_hazards": "",
    "Fit.predict": "profile days * cuts",
    "Fit.mark_density": "profile days",
    "Fit.baseline_hazard": "days profile",
    "Fit.summary": "",
    "Fit.table": "",
    "Fit.plot": "covariates",
    "Fit.plot_curve": "covariates marks",
    "Fit.plot_prediction": "profiles days * cuts",
}
MEMBERS = {
    "markcox": "Fit InputError FitWarning",
    "fit": "estimates windows bandwidth_criterion counts",
    "dropped": "warnings",
    "release": "name folder manifest created changes estimates gaps",
}
OUTPUT_FILES = """
report.html methods.txt estimates.csv attrition.csv source_rows.csv data_checks.csv
unmatched_products.csv bandwidth_criterion.csv tests.csv curve.csv contrasts.csv hazards_check.csv
prediction.csv incidence.csv mark_density.csv baseline_hazard.csv
supplementary_table.csv supplementary_table.html supplementary_table.tex supplementary_table.docx
supplementary_table.xlsx descriptive_table.csv descriptive_table.html descriptive_table.tex
descriptive_table.docx descriptive_table.xlsx
figures/main_figure.png figures/main_figure.svg figures/main_figure.pdf figures/hazard_ratios_1.png
figures/hazard_ratios_2.png figures/attrition.png figures/windows.png figures/bandwidth.png
figures/curves.png figures/cumulative.png figures/prediction.png figures/mark_density.png
figures/baseline_hazard.png
patient_level/gaps.parquet patient_level/findings.json patient_level/counts.json
patient_level/unreadable_fills.csv patient_level/products_to_review.csv
comparison.html comparison.csv
simulation.md bias_coverage.csv sd_se.csv power.csv summary.csv replications.parquet
"""


@pytest.fixture(scope="module")
def program_text():
    tests = [path for path in HERE.glob("test_*.py") if path.name != Path(__file__).name]
    return "\n".join(path.read_text(encoding="utf-8") for path in tests)


@pytest.fixture(scope="module")
def calls(program_text):
    """The guard's calls, by the name of the function or method."""
    found = defaultdict(list)
    for node in ast.walk(ast.parse(program_text)):
        if isinstance(node, ast.Call):
            found[ast.unparse(node.func).rpartition(".")[2]].append(node)
    return found


def test_every_study_key_is_used(program_text):
    paths = sorted(HERE.glob("studies/*.toml"))
    assert [path.name for path in paths if path.name not in program_text] == []
    for section, keys in STUDY_KEYS.items():
        tables = [tomllib.loads(path.read_text(encoding="utf-8")) for path in paths]
        for step in filter(None, section.split(".")):
            if step == "*":
                tables = [
                    x for one in tables for x in (one.values() if isinstance(one, dict) else one)
                ]
            else:
                tables = [one[step] for one in tables if step in one]
        assert set(keys.split()) - {key for one in tables for key in one} == set(), section


def test_every_command_and_flag_is_used(calls):
    used = defaultdict(set)
    for call in calls["command"]:
        name, *words = ast.literal_eval(call.args[0]).split()
        used[name] |= {word.partition("=")[0] for word in words}
    for name, flags in FLAGS.items():
        assert name in used
        assert set(flags.split()) - used[name] == set(), name


@pytest.mark.parametrize("name", ARGUMENTS)
def test_every_argument_is_used_and_keeps_its_place(calls, name):
    function = markcox
    for step in name.split("."):
        function = getattr(function, step)
    used = {keyword.arg for call in calls[step] for keyword in call.keywords}
    assert calls[step]
    assert set(ARGUMENTS[name].split()) - {"*"} - used == set()

    by_position = ARGUMENTS[name].partition("*")[0].split()
    signature = inspect.signature(function)
    given = ["self", *by_position] if "." in name else by_position
    assert signature.bind_partial(*given).arguments == {one: one for one in given}


def test_every_member_is_used(program_text):
    for holder, members in MEMBERS.items():
        for member in members.split():
            assert re.search(rf"\b{holder}\.{member}\b", program_text), member


def test_every_output_file_has_a_golden_result():
    recorded = "".join(path.read_text(encoding="utf-8") for path in HERE.glob("golden/*/*.json"))
    assert [name for name in OUTPUT_FILES.split() if f'"{name}"' not in recorded] == []


GOLDEN = {"table": {"x": [1.0, None], "y": ["a", "b"]}, "files": ["a", "b"], "p": 0.5}


@pytest.mark.parametrize(
    ("change", "passes"),
    [
        ({"table": {"x": [1 + 1e-8, None], "y": ["a", "b"], "new": [0, 0]}, "new": 1}, True),
        ({"files": Including(["a", "new", "b"]), "p": Roughly(0.55, 0.1)}, True),
        ({"table": {"x": [1.00001, None], "y": ["a", "b"]}}, False),
        ({"table": {"x": [float("nan"), None], "y": ["a", "b"]}}, False),
        ({"table": {"x": [1.0, 0.0], "y": ["a", "b"]}}, False),
        ({"table": {"x": [1.0, None], "y": ["a", "c"]}}, False),
        ({"table": {"x": [1.0], "y": ["a"]}}, False),
        ({"table": {"x": [1.0, None]}}, False),
        ({"table": None}, False),
        ({"files": Including(["a", "new"])}, False),
        ({"files": Including(["b", "a"])}, False),
        ({"p": Roughly(0.65, 0.1)}, False),
    ],
)
def test_only_additions_and_rounding_pass(change, passes):
    assert (list(differences(GOLDEN | change, GOLDEN)) == []) == passes
