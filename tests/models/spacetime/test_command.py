"""`pystem fit --model spacetime`, and parts written on the command line."""

import pytest
from numpy.testing import assert_allclose

import pystem
from pystem.cli import main
from pystem.cli.parts import read_parts
from pystem.errors import InputError
from pystem.parts import Common, Cycle, Field, Group, Nugget, Site
from tests.models.spacetime.cases import COLUMNS, table


@pytest.mark.parametrize(
    ("text", "key", "part"),
    [
        ("weather=Field(ar1)", "weather", Field("ar1")),
        ("nugget", "nugget", Nugget()),
        ('Site("permanent")', "site_permanent", Site("permanent")),
        ("Common(ar1, by=center(x))", "common_ar1_center_x", Common("ar1", by="center(x)")),
        ("day = Field(Cycle(24h))", "day", Field(Cycle("24h"))),
        ("f=Field(correlation=Matern(1.5))", "f", Field(correlation=pystem.Matern(1.5))),
        ("f=Field(extra_axes=[a], anisotropic=True)", "f", Field(extra_axes="a", anisotropic=True)),
        ("g=Group('the crew', None)", "g", Group("the crew", None)),
    ],
)
def test_a_part_is_read_as_python_would(text, key, part):
    assert read_parts([text]) == {key: part}


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        (["print(1)"], "must be one of Common, Field"),
        (["Field(ar1"], "must be one of"),
        (["Field(ar2)"], "memory of a part"),
        (["Field(size=2)"], "size"),
        (["Field() + Site()"], "single part"),
        (["Nugget", "Nugget"], "Two parts are called 'nugget'"),
    ],
)
def test_a_bad_part_is_named(texts, message):
    with pytest.raises(InputError, match=message):
        read_parts(texts)


@pytest.mark.parametrize(
    ("flags", "parts"),
    [
        (["--model", "spacetime"], None),
        (
            ["--part", "Group(crew, by=wind)", "--part", "Nugget(per=kind)"],
            [Group("crew", by="wind"), Nugget("kind")],
        ),
    ],
)
def test_the_command_fits_what_python_does(flags, parts, tmp_path):
    data, saved = table(times=12), tmp_path / "fit.pystem"
    data.to_csv(tmp_path / "z.csv", index=False)
    roles = ["--site", "station", "--time", "day", "--coords", "x", "y", "--save", str(saved)]
    assert main(["fit", str(tmp_path / "z.csv"), "--formula", "z ~ height", *roles, *flags]) == 0
    expected = pystem.SpaceTimeModel.from_formula("z ~ height", data, **COLUMNS, parts=parts).fit()
    assert pystem.load(saved).model.parts == expected.model.parts
    assert_allclose(pystem.load(saved).llf, expected.llf, atol=1e-3)


def test_the_command_takes_reml_and_priors(tmp_path, capsys):
    data, saved = table(times=12), tmp_path / "fit.pystem"
    data.to_csv(tmp_path / "z.csv", index=False)
    roles = ["--site", "station", "--time", "day", "--coords", "x", "y", "--save", str(saved)]
    command = ["fit", str(tmp_path / "z.csv"), "--formula", "z ~ height", *roles, "--reml"]
    assert main([*command, "--priors", "weak"]) == 0
    model = pystem.SpaceTimeModel.from_formula("z ~ height", data, **COLUMNS)
    assert_allclose(pystem.load(saved).params, model.fit(reml=True, priors="weak").params, 1e-3)
    assert main([*command, "--model", "stem"]) != 0
    assert "--reml is an option of --model spacetime" in capsys.readouterr().err
