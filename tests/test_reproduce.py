import json
from dataclasses import replace
from pathlib import Path

import pytest
import yaml
from runs import result, rows

from khcli.config import catalog
from khcli.sweeps.manifest import read_sweeps
from khcli.sweeps.reproduction import paper_rows, plan, share

QUICK = ["steps=2", "points=16", "boundary_points=20"]
FIGURES = {"spectrum": "spectrum.png", "rates": "rates.png"}


def test_the_paper_has_351_cells_in_14_tables():
    assert len(paper_rows()) == 351
    assert sum(bool(row["paper_rel_l2"]) for row in paper_rows()) == 313
    tables = {row["table"] for row in paper_rows()}
    assert len(tables) == 14 and tables | set(FIGURES) == set(catalog.names("table"))


@pytest.mark.parametrize("name", sorted({row["table"] for row in paper_rows()}))
def test_a_table_has_the_papers_cells_in_its_order(name):
    printed = [row for row in paper_rows() if row["table"] == name]
    jobs = plan(name, Path("unused"), "paper", []).jobs
    assert len({job.folder for job in jobs}) == len(printed)
    for job, row in zip(jobs, printed, strict=True):
        assert (job.config.model.name, job.config.steps) == (row["model"], 50_000)
        assert job.paper["paper_rel_l2"] == (float(row["paper_rel_l2"] or 0) or None)


@pytest.mark.parametrize("name", catalog.names("table"))
def test_each_tables_pipeline(khorder, name):
    answer = khorder("reproduce", f"tables={name}", "cells=2", *QUICK, "out=r")
    assert answer.status == 0, answer.out + answer.err
    assert answer.out.index("Estimated time") < answer.out.index("Training ")
    assert max(map(len, answer.out.splitlines())) <= 80
    folder = Path("r") / name
    found = rows(folder / "results.csv")
    assert [(row["status"], row["steps"]) for row in found] == [("finished", "2")] * 2
    for text in (answer.out, (folder / "table.md").read_text(), (folder / "table.tex").read_text()):
        assert "recipe=fast" in text and f"{float(found[0]['rel_l2']):.2e}" in text
        assert name in FIGURES or f"{float(found[0]['paper_rel_l2']):.2e}" in text
    assert (folder / FIGURES.get(name, "error_vs_params.png")).exists()
    timed = "kan_fit", "kan_poisson", "poisson2d", "poisson_tensor"
    assert ("s/step" in answer.out) == (name in timed)


@pytest.mark.parametrize("name", catalog.names("table"))
def test_a_table_names_its_models(name):
    grids = yaml.safe_load(catalog.find("table", name).read_text())["grids"]
    assert all(any(word.startswith("model=") for word in grid.split()) for grid in grids)


def test_a_table_keeps_the_defaults_of_the_release_that_began_it(tmp_path):
    begun = plan("spectrum", tmp_path, "paper", [], cells=1)
    begun.save()
    content = json.loads((begun.path / "sweep.json").read_text())
    stored = content["jobs"][0]["config"]
    del stored["accuracy"], stored["slice"]
    stored["budget"] = 100.0
    (begun.path / "sweep.json").write_text(json.dumps(content))
    begun.folder(begun.jobs[0]).mkdir()
    (begun.folder(begun.jobs[0]) / "result.json").touch()
    again = plan("spectrum", tmp_path, "paper", [], cells=2)
    for job in again.jobs:
        job.config = replace(job.config, budget=None)
    share([again], read_sweeps(begun.path), overwrite=False)
    assert [(job.config.budget, job.config.accuracy) for job in again.jobs] == [(100, None)] * 2


def test_a_shared_cell_is_planned_once(khorder, tmp_path):
    answer = khorder("reproduce", "tables=fit_high_dim,kan_fit", "cells=11", "estimate=true")
    assert " intractable, 1 shared" in answer.out
    assert not list(tmp_path.iterdir())


def test_running_again_goes_on_and_never_mixes_settings(khorder):
    words = ["reproduce", "tables=poisson2d", "recipe=paper", *QUICK]
    assert khorder(*words, "cells=1").status == 0
    (root,) = Path("outputs").iterdir()
    first = result(root / "poisson2d" / "khorder_p9")
    assert "1 to train, 1 done" in khorder(*words, "cells=2").out
    assert result(root / "poisson2d" / "khorder_p9") == first
    assert "Training " not in khorder("resume", root).out
    answer = khorder(*words, "cells=1", "seed=1", f"out={root}")
    assert answer.status == 2 and "overwrite=true" in answer.err
    manifest = root / "poisson2d" / "sweep.json"  # as if a newer release had another default
    manifest.write_text(manifest.read_text().replace('"seed": 0', '"seed": 5'))
    assert "another seed" in khorder(*words).err
