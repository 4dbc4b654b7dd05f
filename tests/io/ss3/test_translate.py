"""Translated models against Stock Synthesis's own results, and what is refused."""

import json

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

from tests.assessment.population.stocks import along, as_function
from tests.io.ss3.reference import MODELS, summary
from tests.io.ss3.variants import (
    COMPONENTS,
    POPE,
    RECORDS,
    VARIANTS,
    after,
    age_curve,
    data,
    line,
    parameter,
    parameters,
    read_moved,
    size_curve,
    value,
    write,
)
from torchassess._errors import InputError
from torchassess.api.assessment._model import Assessment
from torchassess.assessment.population._population import Population
from torchassess.io.ss3._translate import translate
from torchassess.io.ss3.files._folder import read_files


@torch.no_grad()
def evaluate(files):
    """Return the model, its components and its spawning biomass."""
    model = translate(files).model
    population = Population(model)
    run = population.run()
    found = {name: float(value) for name, value in population.components(run).items()}
    assert set(found) <= set(COMPONENTS)
    return model, dict.fromkeys(COMPONENTS, 0.0) | found, run.spawning.sum(-1).numpy()


@pytest.mark.parametrize("name", MODELS)
def test_components_and_spawning_biomass_at_the_estimates(shared, name):
    folder = shared / "reference" / "ss3" / name
    (model, components, spawning), theirs = (
        evaluate(read_files(folder, use_par=True)),
        summary(folder),
    )
    expected = {ours: theirs.get(label, (0,))[0] for ours, label in COMPONENTS.items()}
    assert components == pytest.approx(expected, abs=0.02)
    assert sum(components.values()) == pytest.approx(theirs["TOTAL_LogL"][0], abs=0.02)
    reported = [year for year in model.years if f"SSB_{year}" in theirs]
    assert len(reported) > 20
    ours = spawning[np.array(reported) - model.first_year]
    assert_allclose(ours, [theirs[f"SSB_{year}"][0] for year in reported], rtol=1e-4)


@pytest.mark.parametrize("name", VARIANTS)
def test_options_that_the_reference_models_do_not_use(shared, tmp_path, name):
    record = json.loads(RECORDS.read_text())[name]
    write(shared, *VARIANTS[name], tmp_path)
    _, components, spawning = evaluate(read_moved(tmp_path, record["moved"]))
    # Stock Synthesis reports six digits.
    assert components == pytest.approx(record["components"], abs=0.02, rel=1e-5)
    assert_allclose(spawning[::10], record["spawning"], rtol=1e-4)


@pytest.mark.parametrize("name", MODELS[2:])
def test_a_fit_from_the_starting_values_reaches_their_objective(shared, name):
    folder = shared / "reference" / "ss3" / name
    fit = Assessment.from_file(folder).fit()
    assert fit.nll < summary(folder)["TOTAL_LogL"][0] + 0.1


def test_simple_converges_by_laplace_with_sigma_estimated(shared):
    fit = Assessment.from_file(shared / "reference" / "ss3" / "Simple").fit("laplace")
    sigma = fit.summary().set_index("name").loc["recruitment.sigma"]
    assert fit.converged and 0 < sigma.se < sigma.estimate / 2


def test_every_unsupported_option_is_named_in_one_message(shared, tmp_path):
    edits = [
        line("_Spawner-Recruitment; Opt", "8"),
        after("SR_BH_steep", parameter(1)),
        line("do_recdev:", "4"),
        line("_sd_offset", "-1"),
        line("Size_inflection_FISHERY", parameter(53, 2, varies="0 5 1975 1990 3 0 0")),
        *age_curve("16 0 0 0", *parameters(1, 2)),
        data(r"^2 #_Nsubseasons", "3 #"),
        data(r"^ ?(1977|1983) 7 2 3 0 125", r"\1 -7 2 3 0 125"),
    ]
    write(shared, "Simple", edits, tmp_path)
    with pytest.raises(InputError) as refusal:
        translate(read_files(tmp_path))
    for words in [
        "spawner-recruit curve 8",
        "recruitment deviations of type 4",
        "sd_offset of -1",
        "deviation link 5 in Size_inflection_FISHERY(1) (control.ss, line",
        "age selectivity pattern 16",
        "an odd number of subseasons",
        "a super-period that lacks one used row",
    ]:
        assert words in str(refusal.value)


def at_simples_estimates(shared, folder, edits):
    write(shared, "Simple", edits, folder)
    (folder / "ss3.par").write_text((shared / "reference/ss3/Simple/ss3.par").read_text())
    return translate(read_files(folder, use_par=True))


def test_estimates_with_f_at_its_maximum_keep_the_hybrid_method_or_are_refused(shared, tmp_path):
    translation = at_simples_estimates(shared, tmp_path, [line("max F (methods", "0.1")])
    assert translation.model.removals.hybrid_steps == 4
    assert any("ss3.par gives" in note for note in translation.notes)
    with pytest.raises(InputError, match=r"F of FISHERY near the greatest allowed, in 19\d\d"):
        at_simples_estimates(shared, tmp_path, [POPE[0], line("max F (methods", "0.1"), POPE[2]])


def test_a_length_of_zero_at_age_zero_has_a_finite_objective_and_gradient(shared, tmp_path):
    write(shared, "Simple", [value("L_at_Amin_Fem", 0, 2)], tmp_path)
    population = Population(translate(read_files(tmp_path)).model, derivative_order=2)
    objective, point = as_function(population)
    assert np.isfinite(along(objective, point, torch.full_like(point, 0.01), 2)).all()


def test_a_zero_in_a_lognormal_index_names_the_fleet_and_year(shared, tmp_path):
    write(shared, "Simple", [data(r"^1980 7 2 \S+ 0.3", "1980 7 2 0 0.3")], tmp_path)
    with pytest.raises(InputError, match=r"SURVEY1.*zero or less in 1980"):
        translate(read_files(tmp_path))


def test_what_is_left_out_is_said(shared):
    translation = translate(read_files(shared / "reference" / "ss3" / "growth_timevary"))
    assert any("Surv2's indices have a lambda of 0" in note for note in translation.notes)
    assert translation.labels["recruitment.log_r0"] == "SR_LN(R0)"


def test_a_spline_with_code_2_gets_its_knots_from_the_lengths(shared, tmp_path):
    lines = [parameter(2), *parameters(*[1] * 10)]
    write(shared, "Simple", size_curve("27 0 0 4", *lines), tmp_path)
    files = read_files(tmp_path)
    spline = translate(files).model.fleets["FISHERY"].length_selectivity
    rows = files.data.lengths.select(files.data.lengths["fleet"] == 1)["values"]
    shares = (rows / rows.sum(1, keepdims=True)).mean(0).reshape(2, -1).sum(0).cumsum()
    found = np.interp(spline.knots, files.data.length_bins, shares)
    assert_allclose(found, np.linspace(0.025, 0.975, 4), atol=2e-3)
    assert [(each.value, each.fixed) for each in spline.values] == [
        (-5, False),
        (-3, False),
        (-1, True),
        (0, False),
    ]
