import json
import random
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torchassess import InputError
from torchassess.index.formula._design import Design, collinear_columns, parse_formula

ATOMS = [
    *["x", "z", "a", "b", "a", "b", "`my var`", "dotted.name", "factor(year)", "as.factor(year)"],
    *["I(x**2)", "I(-x^2+z/2*3)", "I(2^-x)", "log(x,10)", "sqrt(x)", "exp(z)", "I(x>3)"],
    *["poly(x,2)", "poly(z,1)", "poly(x, degree=2, raw=TRUE)", "scale(z)", "I(a=='p')"],
    *["scale(x,center=FALSE)", "relevel(factor(a),ref='q')"],
]


def make_hauls(count=40):
    rng = np.random.default_rng(1)
    columns = {
        "x": rng.uniform(1, 5, count),
        "z": rng.normal(size=count),
        "a": rng.choice(list("pqr"), count),
        "b": rng.choice(list("uv"), count),
        "year": rng.choice([2003, 2005, 2010], count),
        "my var": rng.normal(size=count),
        "dotted.name": rng.normal(size=count),
    }
    return pd.DataFrame(columns, index=pd.RangeIndex(2, count + 2, name="line"))


HAULS = make_hauls()


def matrices(text, frame=HAULS):
    return parse_formula(text).bind(frame).matrices(frame)


def run_r(script, folder):
    if not shutil.which("Rscript"):
        pytest.skip("needs R")
    (folder / "script.R").write_text(script)
    done = subprocess.run(["Rscript", "script.R"], cwd=folder, capture_output=True, text=True)
    if "there is no package called" in done.stderr:
        pytest.skip("needs an R package")
    assert done.returncode == 0, done.stderr
    return done.stdout.splitlines()


def random_side(rng, depth):
    if depth == 0 or rng.random() < 0.25:
        return rng.choice(ATOMS)
    operator = rng.choice(["+", "+", "+", "*", ":", ":", "-", "/", "%in%", "^"])
    left, right = random_side(rng, depth - 1), random_side(rng, depth - 1)
    if operator == "^":
        return f"({left} + {right} + a + z)^{rng.choice('23')}"
    return rng.choice(["({} {} {})", "{} {} {}"]).format(left, operator, right)


def test_random_formulas_give_the_model_matrix_of_r(tmp_path):
    rng = random.Random(3)
    starts, ends = ["", "0 + ", "-1 + "], ["", "", " - 1", " + 1", " - 0"]
    texts = [f"~ {rng.choice(starts)}{random_side(rng, 2)}{rng.choice(ends)}" for _ in range(150)]
    HAULS.to_csv(tmp_path / "hauls.csv", index=False)
    (tmp_path / "formulas.txt").write_text("\n".join(texts) + "\n")
    script = """
        hauls <- read.csv("hauls.csv", check.names = FALSE)
        for (text in readLines("formulas.txt")) {
            m <- model.matrix(as.formula(text), hauls)
            writeLines(paste(colnames(m), collapse = "\t"))
            writeLines(paste(sprintf("%.17g", m), collapse = " "))
        }"""
    lines = run_r(script, tmp_path)
    for text, names, values in zip(texts, lines[::2], lines[1::2], strict=True):
        ours = matrices(text)
        assert "\t".join(ours.names) == names, text
        theirs = np.array(values.split(), dtype=float)
        np.testing.assert_allclose(ours.fixed.T.ravel(), theirs, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("size", [3, 5, 10, 30])
def test_a_smooth_is_the_thin_plate_spline_of_mgcv(tmp_path, size):
    hauls = make_hauls(300)
    hauls.to_csv(tmp_path / "hauls.csv", index=False)
    script = f"""
        suppressMessages(library(mgcv))
        hauls <- read.csv("hauls.csv")
        smooth <- smoothCon(s(x, k = {size}), hauls, absorb.cons = TRUE)[[1]]
        writeLines(sprintf("%.17g", smooth2random(smooth, "", type = 2)$rand[[1]]))"""
    theirs = np.array(run_r(script, tmp_path), dtype=float).reshape(size - 2, -1).T
    ours = matrices(f"~ s(x, k = {size})", hauls).random[0].matrix
    # The prior covariance of the curve defines the model, up to the scale of its SD.
    expected = theirs @ theirs.T
    np.testing.assert_allclose(ours @ ours.T, expected / np.diag(expected).mean(), atol=1e-5)


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("y ~ 1", "(Intercept)"),
        ("y ~ 0 + b + a", "bu bv aq ar"),
        ("y ~ x * b", "(Intercept) x bv x:bv"),
        ("y ~ x:b - 1", "x:bu x:bv"),
        ("y ~ b/x", "(Intercept) bv bu:x bv:x"),
        ("y ~ I(x ** 2) + as.factor(b)", "(Intercept) I(x^2) as.factor(b)v"),
        ("y ~ s(x) + (1 | a) + offset(z)", "(Intercept) s(x)linear"),
    ],
)
def test_column_names(text, names):
    assert matrices(text).names == tuple(names.split())


def test_what_a_formula_reads():
    formula = parse_formula("`catch kg` ~ factor(year) + s(x) + offset(log(z)) + (1 | a/b)")
    assert formula.response == "catch kg"
    assert formula.prediction_variables == ("year", "x", "z")
    assert formula.random_groups == ("a", "b")
    assert formula.variables == ("year", "x", "z", "a", "b")
    assert parse_formula("~ x").response is None


def test_offsets_add_and_groups_are_coded():
    result = matrices("~ offset(log(x)) + offset(z) + (1 | a) + (1 | a:year)")
    np.testing.assert_allclose(result.offset, np.log(HAULS.x) + HAULS.z)
    single, crossed = result.random
    assert (single.name, single.kind, single.labels) == ("a", "intercept", ("p", "q", "r"))
    np.testing.assert_array_equal(single.matrix, pd.get_dummies(HAULS.a))
    assert list(np.array(crossed.labels)[crossed.codes]) == [
        f"{a}:{year}" for a, year in zip(HAULS.a, HAULS.year, strict=True)
    ]


def test_a_saved_design_codes_new_rows_as_the_hauls_were():
    text = "~ factor(year) * b + poly(scale(x), 3) + s(z, k = 6) + (1 | a)"
    design = parse_formula(text).bind(HAULS)
    loaded = Design.from_json(json.loads(json.dumps(design.to_json(), allow_nan=False)))
    whole = design.matrices(HAULS)
    part = loaded.matrices(HAULS.iloc[:2].drop(columns="a"), random_intercepts=False)
    np.testing.assert_array_equal(part.fixed, whole.fixed[:2])
    np.testing.assert_array_equal(part.random[0].matrix, whole.random[0].matrix[:2])
    assert len(part.random) == 1
    assert loaded.levels == {"year": ("2003", "2005", "2010"), "b": ("u", "v")}
    with pytest.raises(InputError, match="do not match"):
        Design.from_json({**design.to_json(), "columns": []}).matrices(HAULS)


def test_a_smooth_is_straight_beyond_the_data_and_thins_many_knots():
    hauls = make_hauls(2500)
    design = parse_formula("~ s(x)").bind(hauls)
    beyond = design.matrices(pd.DataFrame({"x": [6.0, 7.0, 8.0]})).random[0].matrix
    np.testing.assert_allclose(np.diff(beyond, 2, axis=0), 0, atol=1e-8)
    within = design.matrices(hauls).random[0].matrix
    np.testing.assert_allclose(within.mean(axis=0), 0, atol=1e-10)
    assert (within**2).sum(axis=1).mean() == pytest.approx(1)


def test_levels_match_across_types_and_keep_a_categorical_order():
    design = parse_formula("~ 0 + factor(year) + x").bind(HAULS)
    for year in (2005, 2005.0, "2005"):
        row = design.matrices(pd.DataFrame({"year": [year], "x": ["1.5"]})).fixed
        assert row.tolist() == [[0, 1, 0, 1.5]]
    ordered = HAULS.assign(a=pd.Categorical(HAULS.a, ["r", "unused", "p", "q"]))
    assert matrices("~ a", ordered).names == ("(Intercept)", "ap", "aq")


def test_an_unseen_level_is_named():
    design = parse_formula("~ b + (1 | a)").bind(HAULS)
    with pytest.raises(InputError, match=r"grid.csv, b is 'w' \(lines 2 and 3\)"):
        design.matrices(HAULS[:2].assign(b="w"), name="grid.csv")
    with pytest.raises(InputError, match="a is 'new'"):
        design.matrices(HAULS.assign(a="new"))
    new = design.matrices(HAULS.assign(a="new"), allow_new_groups=True).random[0]
    assert not new.matrix.any()


@pytest.mark.parametrize(
    ("text", "column", "value", "message"),
    [
        ("~ log(x)", "x", 0.0, r"log\(x\) is infinite or undefined in line 5, where x is 0"),
        ("~ x", "x", np.nan, "x is missing in line 5"),
        ("~ a", "a", None, "a is missing in line 5"),
        ("~ x", "x", "deep", "holds numbers, but 'deep' in line 5"),
        ("~ log(x)", "x", "deep", r"not a number \('deep'\) in line 5"),
    ],
)
def test_bad_values_are_placed(text, column, value, message):
    hauls = HAULS.copy()
    hauls[column] = [value if line == 5 else old for line, old in HAULS[column].items()]
    with pytest.raises(InputError, match=message):
        matrices(text, hauls)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("y + x", "needs a ~"),
        ("log(y) ~ x", "must be a column's name"),
        ("y ~ factr(a)", "Did you mean 'factor'"),
        ("y ~ eval('1')", "cannot be used"),
        ("y ~ __import__('os')", "cannot be read"),
        ("y ~ x^2", r"I\(x\^2\)"),
        ("y ~ x +", "at its end"),
        ("y ~ (x", "closing bracket"),
        ("y ~ my var", "Put an operator"),
        ("y ~ .", "Name each"),
        ("y ~ (s(x) | a)", "before the bar"),
        ("y ~ (0 | a)", "before the bar"),
        ("y ~ (factor(x) | a)", "can have 1 to 6"),
        ("y ~ x + 1 | a", r"\(1 \| group\)"),
        ("y ~ s(x, z, year)", "'year'.*not supported"),
        ("y ~ s(x, 5)", "name each option"),
        ("y ~ s(x, z, bs = 'cc')", "one column"),
        ("y ~ s(x, I(2 * x))", "lie on a line"),
        ("y ~ s(x, lower = 0, upper = 9)", "ends of a cyclic smooth"),
        ("y ~ s(x, bs = 'cc', lower = 2, upper = 9)", "beyond the ends"),
        ("y ~ varying(I(0 * x))", "always zero"),
        ("y ~ s(x):a", "interaction"),
        ("y ~ s(year)", "needs 10 distinct values"),
        ("y ~ poly(x, 1000)", "from 1 to 20"),
        ("y ~ yeer", "Did you mean 'year'"),
        ("y ~ factor(x):factor(z):a", "more than 2,000 coefficients"),
        ("y ~ " + "(" * 51 + "x" + ")" * 51, "nested at most"),
        ("y ~ " + "-" * 500 + "x", "nested at most"),
        ("y ~ " + "x+" * 500 + "x", "at most 200 parts"),
        ("y ~ " + "*".join("abcdefghijklmnop"), "at most 500 terms"),
        ("y ~ " + "x" * 5000, "5,000 characters"),
    ],
    ids=lambda value: value[:24],
)
def test_refusals(text, message):
    with pytest.raises(InputError, match=message):
        matrices(text)


PIECES = [*ATOMS, *"+-*:^/|()(),=!~<&", "0", "1", "2", "1e999", "'p'", "pi", "TRUE", "k", "(1|"]
PIECES += ["by=", "bs='cc'", "||", "varying("]
PIECES += [f"{name}(" for name in ("s", "poly", "I", "factor", "offset", "scale", "log", "relevel")]
EXPRESSIONS = st.recursive(
    st.sampled_from([*ATOMS, "0", "1", "2", "1e999", "'p'", "pi"]),
    lambda inner: st.one_of(
        st.builds("{}{}{}".format, inner, st.sampled_from([*"+-*:^/|<&,", "=="]), inner),
        st.builds("{}{})".format, st.sampled_from(["(", "(!", "(-", *PIECES[-9:]]), inner),
    ),
    max_leaves=5,
)


@settings(max_examples=400)
@given(st.one_of(st.text(), st.lists(st.sampled_from(PIECES)).map(" ".join), EXPRESSIONS))
def test_any_text_gives_finite_matrices_or_an_input_error(side):
    try:
        design = parse_formula(f"y ~ {side}").bind(HAULS)
    except InputError:
        return
    result = design.matrices(HAULS)
    assert result.fixed.shape == (len(HAULS), len(result.names))
    assert np.isfinite(result.fixed).all()


def test_collinear_columns_are_named():
    result = matrices("~ 0 + factor(year) + x + year + I(2 * x) + I(0 * z) + z")
    years = [f"factor(year){year}" for year in (2003, 2005, 2010)]
    assert collinear_columns(result.fixed, result.names) == [
        ("year", years),
        ("I(2 * x)", ["x"]),
        ("I(0 * z)", []),
    ]
    assert collinear_columns(np.array([[1.0, 2.0]]), ["a", "b"]) == [("b", ["a"])]


SMOOTHS = [
    "s(x, z)",
    "s(x, z, k = 8, by = b)",
    "s(x, bs = 'cc', k = 7)",
    "s(x, bs = 'cc', k = 5, lower = 0, upper = 6)",
    "s(x, by = a, k = 5)",
    "s(x, by = z, k = 5)",
    "s(x, by = z, bs = 'cc', k = 5)",
]


def test_other_smooths_are_those_of_mgcv_at_the_hauls_and_beyond(tmp_path):
    hauls = make_hauls(120)
    both = pd.concat([hauls, hauls[:10].assign(x=np.linspace(-1, 9, 10))])
    both.to_csv(tmp_path / "both.csv", index=False)
    script = """
        suppressMessages(library(mgcv))
        both <- read.csv("both.csv", stringsAsFactors = TRUE)
        show <- function(term, knots = NULL) {
            smooth <- tail(smoothCon(term, both[1:120, ], knots, absorb.cons = TRUE), 1)[[1]]
            mixed <- smooth2random(smooth, "", type = 2)
            columns <- PredictMat(smooth, both) %*% mixed$trans.U %*% diag(mixed$trans.D)
            writeLines(paste(sprintf("%.17g", columns), collapse = " "))
        }
    """
    for term in SMOOTHS:
        script += f"show({term})\n".replace(", lower = 0, upper = 6)", "), list(x = c(0, 6))")
    for term, line in zip(SMOOTHS, run_r(script, tmp_path), strict=True):
        theirs = np.array(line.split(), dtype=float).reshape(-1, len(both)).T
        coded = parse_formula(f"~ 0 + {term}").bind(hauls).matrices(both)
        ours = coded.random[-1].matrix
        random, fixed = np.split(theirs, [ours.shape[1]], axis=1)
        expected = random @ random.T * (ours**2).sum() / (random**2).sum()
        np.testing.assert_allclose(ours @ ours.T, expected, atol=1e-5, err_msg=term)
        own = coded.fixed[:, coded.fixed.shape[1] - fixed.shape[1] :]
        assert coded.fixed.shape[1] == fixed.shape[1] * len(coded.random)
        np.testing.assert_allclose(own @ np.linalg.pinv(own) @ fixed, fixed, atol=1e-7)


def test_slopes_and_varying_coefficients_are_coded():
    result = matrices("~ varying(x) + varying(b) + (x | a) + (1 + z || b)")
    assert [(block.kind, block.name) for block in result.random] == [
        ("varying", "varying(x)"),
        ("varying", "varying(b)[u]"),
        ("varying", "varying(b)[v]"),
        ("intercept", "b"),
        ("slope", "1 + x | a"),
        ("slope", "0 + z | b"),
    ]
    slopes = result.random[4]
    sizes = [size for _, size in slopes.sizes]
    np.testing.assert_allclose(slopes.matrix * sizes, np.column_stack([np.ones(40), HAULS.x]))
    assert list(np.array(slopes.labels)[slopes.codes]) == list(HAULS.a)
