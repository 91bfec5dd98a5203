"""Files that are altered or that hold code end in a result or in one of our errors."""

import copy
import math  # noqa: F401 (a formula uses it)
import pickle
import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy import sqrt as root

import pystem
from pystem.errors import InputError, PystemError, PystemWarning
from pystem.storage import formula_safety
from pystem.storage.formula_safety import unsafe_parts
from tests.storage.cases import (
    CELLS,
    PLACES,
    build,
    cauchy,
    made,
    quick,
    read_parts,
    round_trip,
    table,
    write_parts,
)

FIXTURES = sorted(Path(__file__).parent.glob("fixtures/*/*.pystem"))
COLUMNS = ["y", "x", "date", "wind speed", "type"]


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("loader") / "altered.pystem"


def altered(path, name, change):
    pystem.save(made(name), path)
    document, arrays = read_parts(path)
    change(document["content"])
    write_parts(path, document, arrays)
    return path


@pytest.mark.parametrize(
    "formula",
    [
        "np.log1p(y) ~ x + I(x**2) + np.sqrt(abs(x)) + x:type",
        "y ~ C(type, contr.treatment('a b')) + C(type, Sum, levels=['a', 'b'])",
        "y ~ bs(x, df=4) + poly(x, 2) + scale(`wind speed`) + Q('wind speed') + `wind speed`",
        "y ~ np.sin(2 * np.pi * date.dt.dayofyear / 365) + I((x > 1) & (x < 2)) + {x - x.mean()}",
        "1 + x.astype(float)",
    ],
)
def test_ordinary_formulas_are_safe(formula):
    assert unsafe_parts(formula, COLUMNS, {}) == []


@pytest.mark.parametrize(
    "term",
    [
        "print(x)",
        "__import__('math')",
        "np.load('x')",
        "np.lib.scimath.log(x)",
        "x.to_csv('x')",
        "x.apply(print)",
        "I(x.__class__)",
        "I(np.log.__doc__)",
        "I(x[0])",
        "I([v for v in x])",
        "I((lambda: x)())",
        "I((v := x))",
        "I(f'{x}')",
        "C(x, print)",
        "C(x, **x)",
        "center(x, _state=x)",
        "type(x)",
        "contr.mro()",
        # Quotes that formulaic and Python would pair differently.
        "center(x, '\" + print(1) + \"')",
        "I(['`', print(x), '`'])",
        "I(['Q(', print(x), ')'])",
    ],
)
def test_anything_else_is_not(term):
    assert unsafe_parts(f"y ~ {term}", COLUMNS, {})
    assert unsafe_parts(f"I({term}) ~ x", COLUMNS, {})


def test_an_alias_counts_only_where_the_design_will_use_it():
    assert unsafe_parts("y ~ print(x)", COLUMNS, {"print": np.log}) == []
    assert unsafe_parts("y ~ I(['Q(', print(x), ')'])", COLUMNS, {"print": np.log})
    assert unsafe_parts("y ~ f(x)", COLUMNS, {"f": np.load})


def test_the_manual_lists_exactly_what_is_safe():
    page = (Path(__file__).parents[2] / "docs/format.md").read_text(encoding="utf-8")
    rows = {"Functions": "FUNCTIONS", "After `np.`": "NUMPY", "After `contr.`": "CONTRASTS"}
    for row, name in (rows | {"Methods": "METHODS", "Attributes": "ATTRIBUTES"}).items():
        listed = re.search(rf"^\| {re.escape(row)} \| `(.*)` \|$", page, re.MULTILINE)[1]
        assert set(listed.split()) == getattr(formula_safety, name)


@pytest.mark.parametrize("where", ["formula", "options", "learned"])
def test_no_code_runs_without_consent(where, path, capsys):
    def change(content):
        if where == "formula":
            content["shared"][0]["text"] = "z ~ wind + I(print('ran'))"
        else:
            content["model"][where]["loadings"] = "I(print('ran'))"

    with pytest.raises(InputError, match=r"uses 'print'.*trust=True"):
        pystem.load(altered(path, "stem", change))
    assert not capsys.readouterr().out


@pytest.mark.parametrize(
    "nest",
    [
        lambda text: [{"a": {"by": text}}],
        lambda text: {"type": "tuple", "items": ["1", [text]]},
        lambda text: {"source": {"by": text}},  # A part may be named like an option for labels.
    ],
)
def test_a_formula_that_only_a_later_refit_would_evaluate_is_checked_at_any_depth(nest, path):
    def nested(text):
        return altered(path, "stem", lambda c: c["model"]["options"].update(loadings=nest(text)))

    assert pystem.load(nested("center(height)")).llf == made("stem").llf
    with pytest.raises(InputError, match=r"uses 'print'.*trust=True"):
        pystem.load(nested("I(print('ran'))"))


def test_a_formula_in_an_option_that_loading_never_evaluates_is_checked(path):
    def change(content):
        content["model"]["options"]["parts"] = {"wind": {"period": "1 day", "by": "print(wind)"}}

    with pytest.raises(InputError, match=r"uses 'print'.*trust=True"):
        pystem.load(altered(path, "stem", change))


def test_labels_that_look_like_formulas_need_no_consent(tmp_path):
    data = table().assign(station=lambda rows: "Berlin (" + rows["station"] + ")")
    data["kind(s)"] = np.where(data["station"] > "Berlin (s03", "van(new)", "fixed(old)")
    names = list(data["station"].unique())
    instruments = {"a(b)": pystem.Instrument(names[:3]), "c": pystem.Instrument(names[3:])}
    for model in (
        build("FieldModel", data=data, source="kind(s)", reference="van(new)"),
        build("DSTM", data=data, instruments=instruments, cells=CELLS, transition="diagonal"),
        build(data=data, loadings=pd.DataFrame({"level(1)": 1.0}, names)),
    ):
        results = model.smooth(model.start_params)
        assert round_trip(results, tmp_path).llf == results.llf


def test_a_formula_that_a_model_puts_together_is_checked(path, monkeypatch, capsys):
    build_model = pystem.StemModel.__init__

    def with_term(self, *data, term, **options):
        build_model(self, *data, **options | {"loadings": f"0 + I({term})"})

    altered(path, "stem", lambda c: c["model"]["options"].update(term="print('ran')"))
    monkeypatch.setattr(pystem.StemModel, "__init__", with_term)
    with pytest.raises(InputError, match=r"uses 'print'.*trust=True"):
        pystem.load(path)
    assert not capsys.readouterr().out


def test_constants_and_numpy_aliases_need_no_consent(tmp_path):
    power, knots, numpy = 2, np.array([0.0]), np  # noqa: F841
    formula = "z ~ I(wind**power) + root(numpy.abs(wind)) + bs(height, knots=knots, degree=1)"
    keys = {"site": "station", "time": "date", "coords": ["east", "north"]}
    model = pystem.StemModel.from_formula(
        formula, table(), **keys, loadings="0 + I(height + power)"
    )
    assert model._spec.panel.design.context["root"] is root
    loaded = round_trip(results := quick(model), tmp_path)
    del power
    assert loaded.krige(PLACES).equals(results.krige(PLACES))
    np.testing.assert_array_equal(loaded.model.clone(table()).loadings, model.loadings)


def test_a_users_function_needs_consent_and_is_checked(tmp_path):
    def calm(wind):
        return np.tanh(wind)

    keys = {"site": "station", "time": "date", "coords": ["east", "north"]}
    results = quick(pystem.StemModel.from_formula("z ~ calm(wind * math.pi)", table(), **keys))
    pystem.save(results, path := tmp_path / "fit")
    for options, message in [
        ({"context": {"calm": calm}}, "trust=True"),
        ({"trust": True, "context": {}}, "context={'calm'"),
        ({"trust": True, "context": {"calm": np.sin}}, "other values"),
    ]:
        with pytest.raises(InputError, match=message):
            pystem.load(path, **options)
    for loaded in (
        pystem.load(path, trust=True),
        pystem.load(path, trust=True, context={"calm": calm}),
    ):
        assert loaded.krige(PLACES).equals(results.krige(PLACES))


def test_a_changed_likelihood_warns_and_an_unknown_model_asks_for_an_upgrade(path):
    with pytest.warns(PystemWarning, match="log-likelihood was 1 when"):
        pystem.load(altered(path, "stem", lambda content: content.update(llf=1.0)))
    with pytest.raises(InputError, match="Upgrade"):
        pystem.load(altered(path, "stem", lambda content: content["model"].update(name="load")))


@pytest.mark.parametrize("step", [True, 0, 0.5, "1"])
def test_a_time_step_is_a_positive_whole_number(step, path):
    with pytest.raises(InputError, match="is damaged"):
        pystem.load(altered(path, "stem", lambda c: c["model"]["panel"]["times"].update(step=step)))


def test_what_only_a_later_release_knows_asks_for_an_upgrade(path):
    pystem.save(made("stem"), path)
    document, arrays = read_parts(path)
    document["content"]["model"]["options"]["anisotropy"] = 2
    for release, message in [(pystem.__version__, "is damaged"), ("99.0.1", "99.0.1.*Upgrade")]:
        write_parts(path, document | {"written_by": release}, arrays)
        with pytest.raises(InputError, match=message):
            pystem.load(path)


@pytest.mark.parametrize(
    "other",
    [
        "z ~ I(wind) + C(kind)",
        "z ~ C(kind, contr.treatment('c')) + I(-1000 * wind)",
        "z ~ 0 + C(kind, Sum) + center(wind)",
    ],
)
def test_the_stored_columns_outlast_a_change_in_formulaics_coding(other, path):
    """Another text stands for a later formulaic, which names, orders or contrasts otherwise."""
    data = table().assign(kind=np.resize(["a", "b"], len(table())))
    data.loc[data["z"][1:3].first_valid_index(), "kind"] = "c"  # Between the evenly spaced rows.
    results = quick(build(formula="z ~ wind + kind", data=data))
    pystem.save(results, path)
    document, arrays = read_parts(path)
    document["content"]["shared"][0]["text"] = other
    write_parts(path, document, arrays)
    loaded, places = pystem.load(path), PLACES.assign(kind=["c", "a"])
    for each in (loaded, pickle.loads(pickle.dumps(loaded)), round_trip(loaded, path.parent)):
        assert each.params.equals(results.params)
        pd.testing.assert_frame_equal(each.krige(places), results.krige(places), rtol=1e-10)


@pytest.mark.parametrize("other", ["z ~ np.tanh(wind)", "I(2 * z) ~ wind", "z ~ 1"])
def test_a_formula_that_means_something_else_is_refused(other, path):
    with pytest.raises(InputError, match="does not give the stored values"):
        pystem.load(altered(path, "stem", lambda content: content["shared"][0].update(text=other)))


def places_in(node):
    keys = node if isinstance(node, dict) else range(len(node)) if isinstance(node, list) else ()
    for key in list(keys):
        yield node, key
        yield from places_in(node[key])


JUNK = [None, True, -1, 0, 3, 10**12, 10**30, 0.5, "", "x", [], [[]], {}, {"$float": "nan"}]


@settings(max_examples=150)
@given(st.sampled_from(FIXTURES), st.integers(0, 2**32))
def test_any_altered_document(path, source, seed):
    rng, (document, arrays) = np.random.default_rng(seed), read_parts(source)
    places = list(places_in(document))
    (node, key), (other, other_key) = (places[i] for i in rng.integers(len(places), size=2))
    action = rng.integers(5)
    if action == 0:
        del node[key]
    elif action == 1:
        node[key] = copy.deepcopy(other[other_key])
    elif action == 2 and len(arrays) > 1:
        first, second = rng.choice(list(arrays), 2, replace=False)
        arrays[first], arrays[second] = arrays[second], arrays[first]
    else:
        node[key] = JUNK[rng.integers(len(JUNK))]
    write_parts(path, document, arrays)
    assert_result_or_our_error(path)


@settings(max_examples=60)
@given(st.sampled_from(FIXTURES), st.integers(0, 2**32), st.integers(0, 50), st.binary(max_size=8))
def test_any_altered_bytes(path, source, at, removed, inserted):
    data = source.read_bytes()
    at %= len(data)
    path.write_bytes(data[:at] + inserted + data[at + removed :])
    assert_result_or_our_error(path)


def assert_result_or_our_error(path):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            loaded = pystem.load(path, correlation=cauchy)
        except PystemError:
            return
        assert type(loaded).__name__.endswith(("Results", "OnlineFilter", "FieldSamples"))
        if hasattr(loaded, "llf"):
            assert len(loaded.params) == len(loaded.param_names)
            assert np.shape(loaded.fittedvalues) == loaded.model.endog.shape
