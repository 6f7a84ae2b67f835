"""Tables fit a terminal and a page, and lose no cell."""

import shutil
import subprocess
from pathlib import Path

import pytest

from khcli.cli.display import show
from khcli.reports.latex import escape
from khcli.reports.pivot import tabulate
from khcli.reports.tables import Table
from khcli.sweeps.reproduction import plan

NAMES = [
    "Δu = ∂²u/∂x² at 20 °C, λ₁ ≤ µ Ω ϕ ½",
    "Wärme Łódź ñ ç ő ą ß 板 пластина 🙂 \x07 e\u0301",
    r"$x_{1}$ | 5% & <b> [a] \input ~^#!`",
    "W" * 120,
    "a_long_name_" * 12,
    *("".join(map(chr, range(first, first + 112))) for first in (0xA0, 0x110, 0x370)),
]
WIDE = Table(
    "wide",
    ["p", *(f"hw={k}" for k in range(12))],
    [[str(p), *(f"{p}.{k:02}e-03 [1.00e-04, 2.00e-02] !" for k in range(12))] for p in range(3)],
)


def the_papers(name):
    sweep = plan(name, Path("unused"), "fast", [])
    figures = {"params": 1_234_567, "rel_l2": 1e-3, "rel_l2_min": 1e-4, "seconds_per_step": 0.01}
    result = {"status": "finished", "warnings": "a warning", **figures}
    blank = dict.fromkeys(sweep.keys)
    return tabulate(sweep, [blank | result | job.values | job.paper for job in sweep.jobs])


def test_a_wide_table_is_parted_and_keeps_every_cell(capsys):
    show(WIDE)
    printed = capsys.readouterr().out
    assert max(map(len, printed.splitlines())) <= 80
    for text in (printed, WIDE.latex().replace("{[}", "[").replace("{]}", "]")):
        assert all(text.count(cell) == 1 for row in WIDE.rows for cell in row[1:])


def test_letters_become_their_commands():
    assert escape("Δλ ä x² 板") == r"$\Delta$$\lambda$ \"{a} x\textsuperscript{2} (U+677F)"


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles_and_fits_the_page(tmp_path):
    names = ("fit2d_inner", "fit_high_dim", "helmholtz2d", "poisson_tensor")
    tables = [table for name in names for table in the_papers(name)]
    tables += [WIDE, Table("long", ["seed", "error"], [[str(k), "1e-3"] for k in range(2500)])]
    for name in NAMES:
        tables.append(Table(name, ["problem", name[:40]], [[name, "1.00e-03"]]))
    body = "\\clearpage\n".join(table.latex() for table in tables)
    assert body.isascii()
    source = tmp_path / "tables.tex"
    source.write_text(f"\\documentclass{{article}}\\begin{{document}}\n{body}\\end{{document}}")
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "-draftmode", source.name]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0, done.stdout[-1500:]
    log = source.with_suffix(".log").read_text(errors="replace").splitlines()
    assert not [line for line in log if "Overfull" in line or "too large" in line]
