"""Published assessments at their estimates, against what Stock Synthesis gave for them."""

import json
import shutil

import pytest
import torch
from numpy.testing import assert_allclose

from tests.io.ss3.variants import COMPONENTS
from torchassess.assessment.population._population import Population
from torchassess.io.model_file._document import ModelFile, read_model_file, write_model_file
from torchassess.io.ss3._translate import translate
from torchassess.io.ss3.files._folder import read_files

PUBLISHED = (
    "alaska_skate_2023",
    "aleutian_cod_2024",
    "black_rockfish_or_2023",
    "black_rockfish_wa_2023",
    "black_sea_bass_2023",
    "cadiz_anchovy",
    "flathead_sole_2020",
    "mako_north_atlantic",
    "pacific_hake_2020",
    "petrale_2023",
    "sablefish_2023",
    "skipjack_indian_2020",
    "striped_marlin_southwest_pacific_2025",
    "swordfish_north_pacific_2023",
    "vendace",
    "vermilion_or_2021",
    "widow_2019",
    "yellowtail_north_2025",
)
# Between them, these have the parts that the test models lack.
CONVERTED = ("aleutian_cod_2024", "black_sea_bass_2023", "mako_north_atlantic", "widow_2019")
LABELS = {name: (label,) for name, label in COMPONENTS.items()} | {
    "size_comp": ("Gen_Size_Comp", "SizeFreq"),
    "f_ballpark": ("F_Ballpark",),
    "tag_fleets": ("Tag_comp", "Tag_Data_1"),
    "tag_totals": ("Tag_negbin", "Tag_Data_2"),
}


@torch.no_grad()
@pytest.mark.parametrize("name", PUBLISHED)
def test_the_objective_its_components_and_the_stock_are_equal(shared, tmp_path, name):
    folder = shared / "reference/ss3-published" / name
    theirs = json.loads((folder / "expected.json").read_text())
    translation = translate(read_files(folder, use_par=True))
    model, population = translation.model, Population(translation.model)
    run = population.run()
    ours = dict.fromkeys(LABELS, 0.0)
    ours |= {part: float(value) for part, value in population.components(run).items()}

    given = theirs["components"]
    expected = {part: sum(given.get(each, 0) for each in LABELS[part]) for part in LABELS}
    assert ours == pytest.approx(expected, abs=0.02, rel=1e-5)
    assert sum(ours.values()) == pytest.approx(theirs["objective"], abs=0.02)
    assert not any(".par gives" in note for note in translation.notes)
    for series, label in (
        (run.spawning.sum(-1), "spawning_biomass"),
        (run.recruits, "recruitment"),
    ):
        rows = [int(year) - model.first_year for year in theirs[label]]
        assert_allclose(series[rows], list(theirs[label].values()), rtol=2e-4)
    if name in CONVERTED:
        write_model_file(ModelFile(model), tmp_path / "model.toml")
        assert read_model_file(tmp_path / "model.toml").model == model


def test_the_control_files_values_are_read_as_the_release_that_ran_them(shared, tmp_path):
    """The vermilion's control file bears 3.30.16, which would weigh its initial catch otherwise."""
    source = shared / "reference" / "ss3-published" / "vermilion_or_2021"
    folder = shutil.copytree(source, tmp_path / "model", copy_function=shutil.copyfile)
    starter = folder / "starter.ss"
    starter.write_text(starter.read_text().replace("1 #_init_values_src", "0"))
    files = read_files(folder)
    assert not files.from_par and files.releases[0] == 16
    assert translate(files).release == translate(read_files(source)).release < 16
