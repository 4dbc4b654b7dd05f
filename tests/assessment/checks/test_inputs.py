"""Slips in a model file and its tables. Each case is the slip, the message, and its remedy."""

import re

import numpy as np
import pandas as pd
import pytest

from torchassess import Assessment, InputError

WEIGHT = [0.052, 0.276, 0.627, 1.024, 1.407, 1.745, 2.027, 2.255, 2.435, 2.574]
MATURITY = [0.023, 0.095, 0.321, 0.679, 0.905, 0.977, 0.995, 0.999, 1.0, 1.0]
GROWTH = {"kind": "von_bertalanffy", "young_length": 10, "old_length": 60, "k": 0.3}
BIOLOGY, INDEX = "biology.all", "fleets.survey.index"


def verdict(make):
    """Whether the model is refused, warned of or passed, and the words."""
    try:
        findings = make().check().findings
    except InputError as error:
        return "refused", str(error)
    return ("warned" if findings else "passed"), "\n".join(map(str, findings))


def at(values, position, value):
    return [value if k == position else one for k, one in enumerate(values)]


def in_year(column, year, change):
    return lambda t: t.assign(**{column: t[column].mask(t.year == year, change(t[column]))})


def scaled(column, factor):
    return lambda table: table.assign(**{column: table[column] * factor})


def without(year):
    return lambda table: table[table.year != year]


def twice(table):
    return pd.concat([table, table])


def prior(mean, sd):
    return {"kind": "normal", "mean": mean, "sd": sd}


def logistic(midpoint, slope):
    return {"kind": "logistic", "midpoint": midpoint, "slope": slope}


def at_length(coefficient):
    return {"kind": "at_length", "coefficient": coefficient}


def blocked(value):
    return {"value": 0.25, "blocks": {"first_year": 2000, "last_year": 2005, "value": value}}


def test_the_example_has_no_finding(files):
    assert verdict(files.read) == ("passed", "")


# fmt: off
TABLES = [
    ("survey_index", lambda t: t.assign(sd=t.sd * t.value), "refused", "sd is on the log scale",
     lambda t: t.assign(sd=t.sd / t.value)),
    ("survey_index", scaled("sd", 100), "warned", "sd is on the log scale", scaled("sd", 0.01)),
    ("survey_index", scaled("sd", 15), "warned", "sd is on the log scale", scaled("sd", 0.01)),
    ("survey_index", in_year("sd", 2014, lambda sd: 100 * sd), "warned", "log scale.*in 2014",
     without(2014)),
    ("survey_index", scaled("sd", 0.01), "warned", "under half a percent", scaled("sd", 100)),
    ("survey_index", scaled("value", 1000), "warned", "absolute.*must both be in t",
     scaled("value", 0.001)),
    ("survey_index", scaled("value", 0.001), "warned", "far less than the catch",
     scaled("value", 1000)),
    ("survey_index", lambda t: t.assign(value=np.log(t.value)), "warned", "are logarithms",
     lambda t: t.assign(value=np.exp(t.value))),
    ("survey_index", in_year("value", 2014, lambda _: 9999), "warned", "9999 in 2014.*missing",
     without(2014)),
    ("survey_index", in_year("value", 2014, lambda v: 1000 * v), "warned", "2014 is about.*larger",
     in_year("value", 2014, lambda v: v / 1000)),
    ("survey_index", twice, "warned", "repeated rows", pd.DataFrame.drop_duplicates),
    ("survey_index", lambda t: pd.concat([t, t.assign(value=t.value / 3)]), "warned",
     "more than one row",
     lambda t: t.groupby("year", as_index=False).agg({"value": "sum", "sd": "mean"})),
    ("catches", scaled("catch", 1000), "warned", "far less than the catch", scaled("catch", 0.001)),
    ("catches", scaled("catch", 0.001), "warned", "a thousandth", scaled("catch", 1000)),
    ("catches", in_year("catch", 2003, lambda _: 999), "warned", "999 in 2003",
     in_year("catch", 2003, lambda _: 6000)),
    ("catches", in_year("catch", 2003, lambda c: c / 1000), "warned", "2003 is about.*smaller",
     in_year("catch", 2003, lambda c: c * 1000)),
    ("catches", lambda t: t.assign(catch=t.catch.where(t.year < 2020, t.catch * 1000)), "warned",
     "2020, 2021.*larger", lambda t: t.assign(catch=t.catch.where(t.year < 2020, t.catch / 1000))),
    ("catches", lambda t: t.assign(log_sd=5), "warned", "log_sd is on the log scale",
     scaled("log_sd", 0.01)),
    ("fishery_ages", twice, "warned", "repeated rows", pd.DataFrame.drop_duplicates),
    ("fishery_ages", in_year("sample_size", 2003, lambda _: 9999), "warned", "sample_size is 9999",
     in_year("sample_size", 2003, lambda _: 50)),
    ("fishery_ages", scaled("sample_size", 1000), "warned", "effective sample size",
     scaled("sample_size", 0.001)),
    ("fishery_ages", in_year("age_1", 2003, lambda _: 999), "warned", "999 in 2003",
     in_year("age_1", 2003, lambda _: 0)),
    ("fishery_ages", lambda t: t.assign(age_11=3), "warned", "fish of age 11",
     lambda t: t.assign(age_10=t.age_10 + t.age_11).drop(columns="age_11")),
]
SETTINGS = [
    ("recruitment.curve.steepness", 75, "refused", "steepness is 75", 0.75),
    ("recruitment.curve.steepness", 0.1, "refused", "between 0.2 and 1", 0.3),
    ("recruitment.curve.steepness", {"value": 0.7, "prior": prior(75, 10)}, "refused", "prior.mean",
     {"value": 0.7, "prior": prior(0.75, 0.1)}),
    ("recruitment.sigma", 60, "refused", "sigma is 60", 0.6),
    ("recruitment.autocorrelation", 40, "refused", "autocorrelation is 40", 0.4),
    ("recruitment.log_r0", {"value": 20000}, "refused", "logarithm of R0", {"value": 9.9}),
    ("recruitment.bias_adjustment.share", 100, "refused", "share is 100", 1),
    (f"{BIOLOGY}.natural_mortality", 25, "refused", "rate is 25", 0.25),
    (f"{BIOLOGY}.natural_mortality", 2.5, "warned", "rate is 2.5", 0.25),
    (f"{BIOLOGY}.natural_mortality", blocked(30), "refused", "blocks.0.value is 30", blocked(0.3)),
    (f"{BIOLOGY}.natural_mortality", [0.3] * 9 + [99], "refused", "rates.9 is 99", [0.3] * 10),
    (f"{BIOLOGY}.maturity", np.multiply(MATURITY, 100), "refused", "reaches 100", MATURITY),
    (f"{BIOLOGY}.maturity", MATURITY[::-1], "warned", "falls with age", MATURITY),
    (f"{BIOLOGY}.maturity", [0] * 10, "refused", "no fish ever spawns", MATURITY),
    (f"{BIOLOGY}.maturity", at(MATURITY, 7, 0), "warned", "zero at age 8", MATURITY),
    (f"{BIOLOGY}.maturity", logistic(3.5, -1.5), "warned", "other sign", logistic(3.5, 1.5)),
    (f"{BIOLOGY}.maturity", logistic(35, 0.3), "warned", "beyond the last age", logistic(3.5, 1)),
    (f"{BIOLOGY}.first_mature_age", 35, "refused", "no fish ever spawns", 3),
    (f"{BIOLOGY}.female_fraction", 50, "refused", "female_fraction is 50", 0.5),
    (f"{BIOLOGY}.weight", np.multiply(WEIGHT, 1000), "warned", "2,574 kg.*grams", WEIGHT),
    (f"{BIOLOGY}.weight", at(WEIGHT, 5, 999), "warned", "999 at age 6", WEIGHT),
    (f"{BIOLOGY}.weight", at(WEIGHT, 5, 1745), "warned", "one unit", WEIGHT),
    (f"{BIOLOGY}.weight", at(WEIGHT, 5, 0), "warned", "zero at age 6", WEIGHT),
    (f"{BIOLOGY}.weight", WEIGHT[::-1], "warned", "falls with age", WEIGHT),
    (f"{BIOLOGY}.growth", GROWTH | {"k": 30}, "refused", "k is 30", GROWTH),
    (f"{BIOLOGY}.growth", GROWTH | {"young_length": 100}, "warned", "shrinks", GROWTH),
    (f"{BIOLOGY}.growth", GROWTH | {"spread": {"old": 10}}, "refused", "old is 10",
     GROWTH | {"spread": {"old": 0.1}}),
    ("fleets.fishery.weight", np.multiply(WEIGHT, 1000), "warned", "one unit", WEIGHT),
    ("fleets.fishery.age_selectivity", {"kind": "by_age", "values": [5, 50, 100]}, "warned",
     "values.1 is 50", {"kind": "by_age", "values": [0.05, 0.5, 1]}),
    ("fleets.fishery.age_selectivity.midpoint", 35, "warned", "length_selectivity", 3.5),
    ("fleets.fishery.retention", {"by": "age", "kept": {"midpoint": 2, "width": 1},
     "discard_mortality": 30},
     "refused", "discard_mortality is 30", None),
    ("fleets.fishery.initial", {"f": 20}, "refused", "f is 20", {"f": 0.2}),
    ("fleets.fishery.catches.multiplier", 90, "warned", "multiplier is 90", 0.9),
    (f"{INDEX}.log_q", 1, "warned", "q 2.72", 0),
    (f"{INDEX}.extra_sd", 10, "refused", "extra_sd is 10", 0.1),
    (f"{INDEX}.unit", "kg", "refused", "values by 0.001", "t"),
    (f"{INDEX}.unit", "thousands", "refused", 'measure = "numbers"', "t"),
    ("derived_priors", {"quantity": "depletion", "prior": prior(40, 10)}, "refused", "40% as 0.4",
     {"quantity": "depletion", "prior": prior(0.4, 0.1)}),
    (f"{INDEX}.mean_q", True, "warned", "mean_q has no effect", False),
    ("initial.offset_emphasis", 1, "warned", "offset_emphasis has no effect", 0),
    ("growth_steps", 4, "warned", "growth_steps has no effect", 2),
    ("ageing_errors", {"scales": {"kind": "normal", "sd": [0.5]}}, "warned", "no age data", {}),
]
# fmt: on


@pytest.mark.parametrize(("name", "slip", "outcome", "words", "remedy"), TABLES)
def test_a_slip_in_a_table(files, name, slip, outcome, words, remedy):
    files.change(name, slip)
    found, message = verdict(files.read)
    assert found == outcome
    assert re.search(words, message, re.DOTALL), message
    files.change(name, remedy)
    assert verdict(files.read) == ("passed", "")


@pytest.fixture(scope="module")
def stock(pristine):
    return Assessment.from_file(pristine / "stock.toml")


@pytest.mark.parametrize(("name", "slip", "outcome", "words", "remedy"), SETTINGS)
def test_a_slip_in_a_setting(stock, name, slip, outcome, words, remedy):
    found, message = verdict(lambda: stock.edit({name: slip}))
    assert found == outcome
    assert re.search(words, message, re.DOTALL), message
    assert verdict(lambda: stock.edit({name: remedy})) == ("passed", "")


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("steepness = 0.75", "steepness = 75", "steepness is 75"),
        (str(MATURITY), str([100 * share for share in MATURITY]), "maturity reaches 100"),
        ('"survey_index.csv"', '{ file = "survey_index.csv", sd = [0.2] }', "here and as a column"),
        (
            '"survey_index.csv"',
            '{ file = "survey_index.csv", columns = { value = "sd" } }',
            "both stand for 'value'",
        ),
    ],
)
def test_a_file_is_refused(files, old, new, words):
    files.replace(old, new)
    with pytest.raises(InputError, match=words):
        files.read()


def test_a_dict_is_judged_as_a_file_is(stock):
    given = stock.model.model_dump()
    given["recruitment"]["curve"]["steepness"] = 75
    with pytest.raises(InputError, match="steepness is 75"):
        Assessment(given)


def test_weights_in_grams_pass_with_numbers_in_millions(stock):
    grams = {f"{BIOLOGY}.weight": np.multiply(WEIGHT, 1000), "numbers_unit": "millions"}
    assert verdict(lambda: stock.edit(grams)) == ("passed", "")


def test_weight_and_length_are_judged_together(stock):
    small = stock.edit({f"{BIOLOGY}.growth": GROWTH | {"old_length": 20}})
    assert "80 kg" in verdict(lambda: small.edit({f"{BIOLOGY}.weight": at_length(0.01)}))[1]
    assert verdict(lambda: small.edit({f"{BIOLOGY}.weight": at_length(1e-5)})) == ("passed", "")
    assert "one unit" in verdict(lambda: small.edit({"length_bins": range(50, 300, 10)}))[1]


def test_two_fleets_that_share_a_table_by_mistake(files):
    files.replace("survey_ages.csv", "fishery_ages.csv")
    assert "the same rows as fleets.fishery.ages.0" in verdict(files.read)[1]


def test_a_fishery_that_starts_small_and_a_closed_year_are_good_input(files):
    start = {1995: 0.01, 1996: 0.5, 1997: 30, 1998: 900, 2010: 0}
    files.change("catches", lambda t: t.assign(catch=t.year.map(start).fillna(t.catch)))
    assert verdict(files.read) == ("passed", "")


def test_no_stock_synthesis_reference_has_a_finding(shared):
    for starter in sorted((shared / "reference" / "ss3").glob("*/starter.ss")):
        assert verdict(lambda path=starter: Assessment.from_file(path)) == ("passed", ""), starter


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ('"beverton_holt"', '"Beverton-Holt"'),
        ('"logistic"', '"LOGISTIC."'),
        ('"mean"', '" Mean"'),
        ("format_version = 1", 'format_version = "1"'),
        ("last_age = 10", "last_age\xa0=\xa010"),
        ("# A simulated", "```toml\n# A simulated"),
    ],
)
def test_a_file_as_typed_or_pasted_gives_the_same_model(files, old, new):
    before = files.read().model
    files.replace(old, new)
    assert files.read().model == before


def test_a_tables_own_labels_are_not_taken_for_keywords(files):
    files.change("survey_index", lambda table: table.assign(measure="Biomass"))
    chosen = '{ file = "survey_index.csv", where = { measure = "Biomass" } }'
    files.replace('"survey_index.csv"', chosen)
    assert verdict(files.read) == ("passed", "")


def test_a_missing_catch_is_mended_as_the_message_says(files):
    files.change("catches", in_year("catch", 2003, lambda _: np.nan))
    assert "write 0 if there was no fishing" in verdict(files.read)[1]
    files.change("catches", lambda table: table.fillna(0))
    assert verdict(files.read) == ("passed", "")
