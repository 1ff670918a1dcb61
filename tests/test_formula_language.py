"""A formula means what it means in R, Python's spellings work too, and no part is ignored."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
from formulaic import model_matrix
from numpy.testing import assert_allclose, assert_array_equal

import jaxsae
from jaxsae._errors import InputError, JaxsaeWarning
from jaxsae._tables import build_table
from jaxsae._tables.formula import parse_formula, quoted

N = 48
_generator = np.random.default_rng(0)
y, x, z, hh, size = _generator.uniform(0.5, 4, (5, N))
a, b = _generator.integers(0, 2, (2, N))
k, g = _generator.choice([1, 2, 3, 10], N), _generator.choice(["u", "v", "w"], N)
ROWS = pd.DataFrame(
    {"id": range(N), "s": 1.0, "y": y, "x": x, "z": z, "k": k, "g": g, "a": a == 1, "b": b == 1}
    | {"hh": hh, "hh.size": size, "k.1": k, "code": [f"{it:02}" for it in k]}
    | {"band": pd.Categorical(g, ["w", "unused", "v", "u"], ordered=True)}
)
ONE = np.ones(N)


def build(formula, rows=ROWS):
    return build_table(formula, rows, area="id", se="s")


def columns(right):
    return build(f"y ~ {right}").covariates[:, 0]


def dummies(values, *levels):
    return [values == level for level in levels]


@pytest.mark.parametrize(
    ("left", "expected"),
    [
        ("y - x", y - x),
        ("y + x", y + x),
        ("y/x", y / x),
        ("100*y", 100 * y),
        ("y^2", y**2),
        ("y - 1", y - 1),
        ("-y", -y),
        ("(y + x)/(x + 1)", (y + x) / (x + 1)),
        ("log(y) - log(x)", np.log(y / x)),
        ("a + b", a + b),
        ("hh.size", size),
        ("y/hh.size", y / size),
        ("ifelse(code == '02', y, x)", np.where(k == 2, y, x)),
        ("y * (band > 'v')", y * (g == "u")),
    ],
)
def test_the_left_side_is_arithmetic(left, expected):
    table = build(f"{left} ~ z")
    assert_allclose(table.direct[:, 0], expected, rtol=1e-12)
    assert table.response == left


def test_a_response_is_missing_where_any_of_its_columns_is():
    table = build("y - x ~ z", ROWS.assign(x=ROWS.x.mask(ROWS.id == 3)))
    assert_array_equal(table.direct[:, 0], np.where(ROWS.id == 3, np.nan, y - x))


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("hh.size", size),
        ("I(x / hh.size)", x / size),
        ("log(hh.size)", np.log(size)),
        ("I(x - hh.size.mean())", x - size.mean()),
        ("I(a + b)", a + b),
        ("I(a - b)", a - b),
        ("I(a * b)", a * b),
        ("I(-a)", -a),
        ("exp(a)", np.exp(a)),
        ("np.exp(a)", np.exp(a)),
        ("I((x>1)+(z>2))", 1 * (x > 1) + (z > 2)),
        ("I(2*x^2)", 2 * x**2),
        ("I(-x^2)", -(x**2)),
        ("I(x^-1*z)", z / x),
        ("I(2^-x^2)", 2 ** -(x**2)),
        ("sqrt(x^2 + 1)", np.sqrt(x**2 + 1)),
        ("I(k.astype(int)^30)", k**30.0),
        ("I(k.astype(int)^-1)", 1 / k),
        ("I(x > 1 & z < 2)", (x > 1) & (z < 2)),
        ("I(x > 3 | z < 2 & a)", (x > 3) | ((z < 2) & a)),
        ("I(!x > 2)", x <= 2),
        ("I(!a & b)", (1 - a) * b),
        ("I(x * !a)", x * (1 - a)),
        ("I(1 < x < 3)", (x > 1) & (x < 3)),
        ("I(x > 2 & log(x - 2) > 0)", x > 3),
        ("I(2 * k %% 3)", 2 * (k % 3)),
        ("I(-k %% 3)", -k % 3),
        ("I(x * k %/% 2)", x * (k // 2)),
        ("I(k %in% c(1, 3))", (k == 1) | (k == 3)),
        ("I(k %in% 1:2)", k < 3),
        ("I(!g %in% c('u', 'w'))", g == "v"),
        ("I(k == '2')", k == 2),
        ("I(k == 1L)", k == 1),
        ("I((a == TRUE) + 2 * (b == F))", a + 2 * (1 - b)),
        ("I(pi * x)", np.pi * x),
        ("log(x, 3)", np.log(x) / np.log(3)),
        ("log(x, base = 2)", np.log2(x)),
        ("I(log1p(x) + log10(z) + abs(x - z))", np.log1p(x) + np.log10(z) + abs(x - z)),
        ("exp10(x)", 10**x),
        ("ifelse(x > 2, log(x - 2), 0)", np.log(np.where(x > 2, x - 2, 1))),
        ("pmin(x, z, 3)", np.min([x, z, 3 * ONE], axis=0)),
        ("pmax(x, 2, na.rm = TRUE)", np.maximum(x, 2)),
        ("I((x - mean(x)) / sd(x))", (x - x.mean()) / x.std(ddof=1)),
        ("scale(x, center = FALSE)", x / np.sqrt((x**2).sum() / (N - 1))),
        ("I(x / max(x, z))", x / max(*x, *z)),
        ("as.numeric(a)", a),
        ("as.numeric(code)", k),
        ("as.numeric(factor(k))", np.minimum(k, 4)),
        ("as.numeric(band)", np.select([g == "w", g == "v"], [1, 3], 4)),
        ("as.integer(-x)", -np.floor(x)),
    ],
)
def test_a_term_has_the_value_it_has_in_r(term, expected):
    table = build(f"y ~ {term}")
    assert_allclose(table.covariates[:, 0], np.c_[ONE, expected], rtol=1e-12)


@pytest.mark.parametrize(
    ("right", "expected"),
    [
        ("factor(k)", [ONE, *dummies(k, 2, 3, 10)]),
        ("as.factor(k.1)", [ONE, *dummies(k, 2, 3, 10)]),
        ("C(k.1)", [ONE, *dummies(k, 2, 3, 10)]),
        ("factor(code)", [ONE, *dummies(k, 2, 3, 10)]),
        ("factor(k, levels = c(10, 7, 3, 2, 1))", [ONE, *dummies(k, 3, 2, 1)]),
        ("factor(k, labels = c('p', 'p', 'q', 'q'))", [ONE, k > 2]),
        ("relevel(factor(k), ref = '3')", [ONE, *dummies(k, 1, 2, 10)]),
        ("relevel(factor(g), 2)", [ONE, *dummies(g, "u", "w")]),
        ("factor(a + b)", [ONE, *dummies(a + b, 1, 2)]),
        ("ifelse(x > 2, 'high', 'low')", [ONE, x <= 2]),
        ("cut(k, c(1, 2, Inf), include.lowest = TRUE)", [ONE, k > 2]),
        ("poly(x, 2, raw=TRUE)", [ONE, x, x**2]),
        ("x %in% g", [ONE, *(x * it for it in dummies(g, *"uvw"))]),
        ("z * x %in% hh", [ONE, z, x * hh, z * x * hh]),
        ("x / g", [ONE, x, *(x * it for it in dummies(g, "v", "w"))]),
        ("(x + z) / hh", [ONE, x, z, x * z * hh]),
        ("(x + z + hh)^2 - z:x", [ONE, x, z, hh, x * hh, z * hh]),
        ("x + (z - 1)", [x, z]),
        ("x * (0 + z)", [x, z, x * z]),
        ("z + I(x^2) - I(x ** 2)", [ONE, z]),
        ("I((a & b) == a) + I(a & b == a)", [ONE, (a & b) == a, a & (b == a)]),
    ],
)
def test_terms_have_the_columns_they_have_in_r(right, expected):
    assert_allclose(columns(right), np.column_stack(expected), rtol=1e-12)


def test_orthogonal_polynomials_and_splines_span_the_right_space():
    def projection(*parts):
        basis = np.linalg.qr(np.column_stack(parts))[0]
        return basis @ basis.T

    assert_allclose(projection(columns("poly(x, 2)")), projection(ONE, x, x**2), atol=1e-12)
    assert_allclose(
        projection(columns("bs(x, knots = c(3, 2), degree = 1)")),
        projection(ONE, x, np.maximum(x, 2), np.maximum(x, 3)),
        atol=1e-12,
    )


def test_names_read_as_they_were_written():
    assert build("y ~ I(x^2) + sqrt(z+1) + factor(k > 2) + poly(hh,2,raw=TRUE)").terms[1:] == [
        *["I(x^2)", "sqrt(z+1)", "factor(k > 2)[T.True]"],
        *["poly(hh,2,raw=TRUE)[0]", "poly(hh,2,raw=TRUE)[1]"],
    ]


@pytest.mark.parametrize(
    "right",
    [
        "np.log(x)*g + I(x**2) + scale(z)",
        "(x + z + g)**2 - x:z",
        "0 + g:C(k) + {x+1} + [x + z]:hh",
        "g / x + np.log( `z` )",
        "I((x>1)&(z<2)) + I(~a) + x*b",
        'C(g, Treatment("v")) + C(k, contr.sum)',
        "C(g, levels=['w', 'v', 'u']) + C(k**2)",
        "C(g.map({'u': 1, 'v': 2, 'w': 2})) + C(code.str[0])",
        "x.clip(1, 3) + I(z - z.mean()) + I(hh.values / hh.shape[0]) + a.astype(int)",
        "x.apply(lambda v: 1 if 1 < v < 3 and not v == 2 else 0) + z.map(np.log)",
        "g.map(lambda v: v.upper() in ('U', 'V')) + x.map(lambda v: max(v, 2))",
        "I(sum([x, z])) + np.where(x > 2, z, 0) + round(x, 1) + I(np.pi * hh % 2)",
        "Q('hh.size') + center(x) + standardize(z)",
        "bs(x, df=4) + cr(z, df=3, constraints='center') + I(poly(hh, 2)[:, 1])",
    ],
)
def test_python_spellings_give_what_formulaic_gives(right):
    table, expected = build(f"y ~ {right}"), model_matrix(right, ROWS)
    assert table.terms == list(expected.columns)
    assert_array_equal(table.covariates[:, 0], expected.to_numpy(dtype=float))


@pytest.mark.parametrize(
    ("right", "expected", "message"),
    [
        ("x^2", [ONE, x], r"just 'x'.*I\(x\^2\)"),
        ("x + x**2", [ONE, x], r"just 'x'.*I\(x\*\*2\)"),
        ("log(x)^2", [ONE, np.log(x)], r"I\(log\(x\)\^2\)"),
        ("x*x", [ONE, x], r"I\(x\*x\)"),
        ("1/x", [ONE, x], r"I\(1/x\)"),
        ("x - z", [ONE, x], "'- z' has no effect"),
        ("x + z + -z", [ONE, x], "R would keep it"),
        ("x:2", [ONE, 2 * x], "multiplies the column"),
        ("z:(1 + x)", [ONE, z, z * x], "R would ignore the 1"),
        ("x:a", [ONE, x * a], r"factor\(a\) for R's fit"),
        ("0 + a", [a], r"factor\(a\) for R's fit"),
        ("I(x / x[1])", [ONE, x / x[1]], "counts from 0"),
        ("offset(z) + offset(z)", [ONE], "counts once"),
    ],
)
def test_a_part_that_does_not_do_what_it_seems_to_is_warned_of(right, expected, message):
    for _ in range(2):  # the second parse is cached
        with pytest.warns(JaxsaeWarning, match=message):
            assert_array_equal(columns(right), np.column_stack(expected))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x ~ z", "one '~'"),
        ("~ x", "one '~'"),
        ("y ~", "a term is missing"),
        ("y ~ x # + z", "comment"),
        ("y ~ {x # + z}", "comment"),
        ("y ~ .", "List each covariate"),
        ("y ~ x + (1|g)", "random effects"),
        ("y ~ 2*x", r"I\(2\*x\)"),
        ("y ~ x/2", r"inside I\(\)"),
        ("y ~ x + 2", "2 is not a term"),
        ("y ~ x:0", "with nothing"),
        ("y ~ x^0.5", r"I\(x\^0.5\)"),
        ("y ~ x > 1", r"inside I\(\)"),
        ("y ~ table$x", r"not table\$x"),
        ("y ~ stats::poly(x, 2)", "without its package"),
        ("y ~ I(a && b)", "write &"),
        ("y ~ I(a and b)", "write &"),
        ("y:x ~ z", r"a \* b"),
        ("cbind(y, x) ~ z", "outcome="),
        ("offset(y) ~ x", "after '~'"),
        ("pi * 2 ~ x", "reads no column"),
        ("y ~ I(offset(z))", "a term by itself"),
        ("y ~ x - (z + offset(z))", "can only be added"),
        ("y ~ I(x / z.size)", "no column 'z.size'"),
        ("y ~ log(z.real)", "no column 'z.real'"),
        ("y / z.ndim ~ x", "no column 'z.ndim'"),
        ("y ~ ifelse(type == 'a', x, z)", "no column 'type'"),
        ("y ~ xx.clip(0)", "no column 'xx'"),
        ("y ~ lag(x)", "lagged values"),
        ("y ~ ns(x, 3)", r"cr\(x"),
        ("y ~ is.na(x)", "Fill in"),
        ("y ~ arcsinh(x)", r"np.arcsinh\(\)"),
        ("y ~ np.logg(x)", "no function 'np.logg'"),
        ("y ~ np.log(x, z)", r"log\(x, base\)"),
        ("y ~ log(x, bas = 2)", "arguments are x, base"),
        ("y ~ I(x, z)", "arguments are x"),
        ("y ~ poly(x, z)", "one column"),
        ("y ~ poly(x, 2, 3)", "one column"),
        ("y ~ poly(k, 4)", "distinct values"),
        ("y ~ bs(x, intercept = TRUE)", "include_intercept"),
        ("y ~ z + max(x, 2)", "for each row"),
        ("y ~ {}", "hold no term"),
        ("y ~ I(x / hh .size)", "out of place"),
        ("y ~ I(x - mean(x[g == 'q']))", "undefined"),
        ("y ~ z + print(end='')", "for each row"),
        ("y ~ I(c(5, 6)[a])", r"ifelse\(\)"),
        ("y ~ log(g)", "needs numbers"),
        ("y ~ I(g + 1)", "needs numbers"),
        ("y ~ ifelse(log(x - 2) > 0, 1, 0)", "undefined.*id="),
        ("y ~ factor(k, levels = 1:3)", "omits 10"),
        ("y ~ relevel(factor(k), ref = 10)", "not a level"),
        ("y ~ C(g, Treatment('q'))", "must fit the factor's levels"),
        ("y ~ " + "(" * 2000 + "x" + ")" * 2000, "nested too deeply"),
        ("y ~ (" + " + ".join(f"x{j}" for j in range(40)) + ")^40", "too many interactions"),
    ],
    ids=lambda text: text[:40],
)
def test_anything_else_gets_our_own_message(formula, message):
    with pytest.raises(InputError, match=message) as caught:
        build(formula)
    assert not re.search(r"Error|Unable to|Series|ufunc", str(caught.value))


NAMES = ["C", "I", "Q", "c", "np", "log", "scale", "factor", "offset", "contr", "Sum", "float"]
NAMES += ["T", "pi", "NA", "lambda", "in", "not", "if", "as", "z.size", "np.log", ".x", "größe"]


@pytest.mark.parametrize("name", [*NAMES, "1", "True", "log(z)", "a ~ b", "it's #1", "_word_78_"])
def test_renaming_a_column_moves_nothing(name):
    template = (
        "log(y) - {0} ~ {0} + I({0}^2 - 1) + np.log({0}):C(g, contr.sum) + scale(sqrt({0})) "
        "+ log(z) + factor({0} > 2) + C(k, Sum) + a.astype(float) + offset(2 * {0})"
    )
    expected = build(template.format("x"))
    for spelling in [f"`{name}`", *[name] * (name in NAMES)]:
        found = build(template.format(spelling), ROWS.rename(columns={"x": name}))
        assert_array_equal(found.direct, expected.direct)
        assert_array_equal(found.covariates, expected.covariates)
        assert_array_equal(found.design.offset, expected.design.offset)
    plain = build(f"y ~ {quoted(name)} + C(k)", ROWS.rename(columns={"x": name}))
    assert_array_equal(plain.covariates[:, 0], columns("x + C(k)"))


def test_spelled_terms_read_back_the_same():
    formula = "y ~ I(x^2):g + {z + 1} + I((a & b) == a) + `hh.size` + log(k.1) + offset(-x)"
    spelled = parse_formula(formula).right.spelled()
    again, table = build("y ~ " + " + ".join(text for text, _ in spelled)), build(formula)
    assert again.terms == table.terms
    assert_array_equal(again.covariates, table.covariates)
    assert_array_equal(again.design.offset, -x)


def test_the_names_to_look_for_in_a_file():
    parsed = parse_formula("y - x ~ np.log(hh.size) + poly(z, 2, raw=T) + g.str.len() + offset(k)")
    assert {use.name for use in parsed.left.uses} == {"y", "x"}
    assert {use.name for use in parsed.right.uses} == {"hh.size", "hh", "z", "g.str", "g", "k"}


def test_summaries_and_levels_keep_their_state_for_other_values():
    table = build("y ~ I(x / sum(x)) + I((x - x.mean())^2) + factor(k) + ifelse(x > 2, 'p', 'q')")
    other = np.full((3, N), 1.5)
    expected = [ONE, 1.5 / x.sum() * ONE, (1.5 - x.mean()) ** 2 * ONE, *dummies(k, 2, 3, 10), ONE]
    for _ in range(2):
        assert_allclose(table.design_with({"x": other})[..., :-1], [np.column_stack(expected)] * 3)
        table = pickle.loads(pickle.dumps(table))


@pytest.mark.parametrize(
    ("file", "formula", "sigma2_v"),
    [
        ("clean", "rate - idle ~ rent", 2.671),
        ("clean", "rate ~ rent + I(rent^2)", 3.329),
        ("clean", "rate ~ poly(rent, 2, raw=TRUE)", 3.329),
        ("dotted", "rate ~ I(rent/hh.size)", 4.948),
        ("logical", "rate ~ I(coastal + hilly)", 7.842),
    ],
)
def test_fits_match_r(shared, file, formula, sigma2_v):
    table = jaxsae.read_table(shared / "inputs" / f"{file}.csv")
    fit = jaxsae.FayHerriot(formula, table, area="zone", se="se").fit()
    assert fit.variance_parameters.loc["sigma2_v", "estimate"] == pytest.approx(sigma2_v, abs=5e-4)
