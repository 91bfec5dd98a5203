"""Short programs that use only the public interface of commit 60c5009, in the form of `programs`.

They leave room for what may rightly change. A fit is judged by its maximum alone. The solver and
the kind of standard errors are named wherever numbers are kept. Of random draws and of the default
blocks, only the labels are kept.
"""

# A line is a label, so it is never wrapped.
# ruff: noqa: E501

SETUP = """
from pystem.parts import Common, Cycle, Field, Group, Latent, Nugget, Site
more = lambda t: t.assign(kind=np.where(t.station < 's6', 'ref', 'cheap'), low=t.pm < 4, cut=t.pm.clip(lower=4), catch=t.pm.where(t.cases.isna() | (t.cases > 4), 0), crew=t.date.dt.day % 3)
data, later, places = more(data), more(later), places.assign(crew=1)
two = [Field('ar1'), Site('permanent')]
"""


def model(options, formula="z ~ wind", data="data"):
    return f"{SETUP}model = pystem.SpaceTimeModel.from_formula({formula!r}, {data}, **keys | dict(solver='kalman') | dict({options}))"


GAUSSIAN = {
    "default": model("", "np.log(pm) ~ wind + height"),
    "dense": model(
        "solver='dense', parts=[Field(), Field('permanent', correlation='gaussian'), Group('crew'), Nugget()]"
    ),
    "memories": model(
        "parts=dict(turn=Field(Cycle('7D'), correlation=pystem.Matern(1.5)), drift=Site('walk'), slope=Common('ar1', by='wind'), noise=Nugget(per='land'))"
    ),
    "axes": model("parts=[Field('ar1', extra_axes='height', anisotropic=True), Nugget()]"),
    "globe": model("coords=['lon', 'lat'], distance='great_circle', parts=[*two, Nugget()]"),
    "latent": model("parts=[Latent(), Field(), Nugget()]"),
    "gain": model("source='kind', reference='ref', gain='estimate', parts=[*two, Nugget()]"),
    "offset": model("parts=[*two, Nugget()]", "z ~ land + offset(wind / 2)"),
}
FAMILIES = {
    "poisson": model("parts=two, family='poisson', exposure='people'", "cases ~ wind"),
    "laplace": model(
        "parts=two, family='negative_binomial', exposure='people', approximation='laplace'",
        "cases ~ wind",
    ),
    "binomial": model("parts=two, family='binomial', trials='people'", "cases ~ wind"),
    "gamma": model("parts=two, family='gamma'", "pm ~ wind"),
    "tweedie": model("parts=two, family='tweedie'", "catch ~ wind"),
    "student": model("parts=two, family='student_t'"),
    "censored": model("parts=[*two, Nugget()], below_limit='low'", "np.log(cut) ~ wind"),
}

FIT = """
fit = model.fit(cov_type='none')
fit.llf  # maximum
fit.params  # shape
dict(fit.mle_retvals)  # keys
"""
# The starting values lie well inside the bounds, where the score and the errors are regular.
SMOOTH = """
params = given(lambda: model.start_params)
r = model.smooth(params, cov_type='average')
model.param_names, list(model.parts), model.family, model.responses, model.sources, model.nobs
model.loglike(params), r.llf, r.aic, r.bic
r.smoothed_signal.head(6), r.smoothed_signal_se.head(6), r.fittedvalues.tail(3)
r.fill_gaps().head(30)
r.krige(places, times=[day, '2020-02-08'], alpha=0.2).reset_index(drop=True)
r.krige(places, times=day, kind='observation', scale='original', exceed=8)
r.krige(data[['station', 'date', 'wind', 'crew']].head(4))
r.components(places, times=day), r.variance_shares, r.outliers(3)
r.append(later).llf
"""
GAUSSIAN_ONLY = """
model.score(params), model.loglikeobs(params)
r.bse  # numerical
r.get_forecast(4, exog=later).summary_frame('s2')
r.extend(later).llf
"""
METHODS = """
params = given(lambda: model.fit().params)
r = model.smooth(params, cov_type='average')
r.conf_int().iloc[:3], r.pvalues.iloc[:3], r.cov_params().iloc[:3, :3]  # numerical
r.t_test('wind = 0.4').tvalue, r.wald_test('wind = 0.4', scalar=True).statistic  # numerical
model.smooth(params, cov_type='oim').bse.iloc[:2], model.smooth(params, cov_type='opg').bse.iloc[:2]  # rough
model.smooth(params).conf_int(), model.smooth(params).summary()  # shape
r.resid, r.standardized_forecasts_error, r.forecasts_error_cov[..., -1], r.quantile_residuals()
r.variogram(5), r.correlogram(lags=3)
r.predict(30), r.predict(30, dynamic=2), r.get_prediction(33).conf_int(alpha=0.1)
r.predict('2020-01-05', '2020-01-07', information_set='smoothed')
r.apply(data[data.date > '2020-01-10']).llf
r.simulate(4, anchor='end', exog=later, repetitions=2, rng=3), r.simulate_conditional(places, 3, times=[day], rng=1).values  # shape
january = dict(times='2020-01', rng=1)
r.aggregate(places, over='month', draws=4000, **january)[['mean']]  # rough
r.aggregate(places, over='month', **january), r.aggregate(None, over='all', statistic=0.9, **january)  # shape
r.aggregate(places, over='day', regions='all', weights='people', total=True, **january)  # shape
r.aggregate(places, over='all', statistic='count', above=8, kind='observation', regions='land', **january)  # shape
r.plot_components('s1'), r.plot_series(), r.plot_diagnostics()  # shape
boot = r.bootstrap(2, rng=1)
boot.summary_frame(), boot.replicates, r.krige(places, times=day, bootstrap=boot)  # shape
scored = r.cross_validate('site', 2, rng=1)
scored.predictions[['mean']].head(30)  # rough
scored.predictions, scored.by_site, scored.by_fold  # shape
dict(scored.scores)  # keys
model.fit(params, method='em', maxiter=3, cov_type='none').llf  # maximum
model.fit_constrained({'field_ar1.range': 40}, cov_type='none').llf  # maximum
"""
OTHERS = {
    "methods": model("parts=[*two, Nugget()]", "np.log(pm) ~ wind + height") + METHODS,
    "responses": model(
        "parts=[Field('ar1'), Site('permanent', responses='z'), Nugget()]",
        ["z ~ wind", "np.log1p(cases) ~ 1"],
    )
    + FIT
    + """
r = model.smooth(given(lambda: model.start_params), cov_type='average')
model.param_names, model.responses, r.llf, r.variance_shares, model.score(r.params)
r.krige(places, times=day, response='cases', scale='original'), r.fill_gaps(response='z').head(30)
r.for_response('cases').resid.tail(4), r.get_forecast(4, exog=later, response='z').predicted_mean
r.simulate(3, rng=1), r.simulate_conditional(places, 2, times=[day], rng=1).places  # shape
""",
    "sensors": model("source='kind', reference='ref'")
    + """
r = model.smooth(given(lambda: model.start_params), cov_type='average')
model.param_names, r.llf, r.calibrated().tail(12)
r.krige(places.assign(kind='cheap'), times=day, kind='observation')
""",
    "survey": SETUP
    + """
tows = data.dropna().assign(east=lambda t: t.east + 5 * t.wind, year=lambda t: 2000 + 2 * (t.date.dt.day % 4)).drop_duplicates(['east', 'north']).head(120)
model = pystem.SpaceTimeModel.from_formula('z ~ C(year)', tows, time='year', coords=['east', 'north'])
r = model.smooth(given(lambda: model.start_params), cov_type='average')
model.param_names, r.llf, r.krige(places, times=2002)
"""
    + FIT,
    "blocks": model("parts=[*two, Nugget()], solver=pystem.Blocks(size=10, neighbors=10)")
    + """
params = given(lambda: model.start_params)
model.loglike(params), model.smooth(params).krige(places, times=day)[['mean']]
model = pystem.SpaceTimeModel.from_formula('z ~ wind', data, **keys, parts=[*two, Nugget()], solver=pystem.Blocks(size=3, neighbors=4))
fit = model.fit(n_jobs=1)
fit.params, fit.bse, fit.krige(places, times=day), fit.fill_gaps(), fit.summary()  # shape
""",
    "commands": SETUP
    + """
flags('fit'), flags('krige'), flags('update'), flags('verify')
data.to_csv('data.csv', index=False), later.to_csv('later.csv', index=False), places.to_csv('places.csv', index=False)
fit = 'fit data.csv --site station --time date --coords east north --save fit.pystem --formula '
command(fit + 'cases~wind --family negative_binomial --exposure people --part a=Site(permanent)'), pystem.load('fit.pystem').model.param_names
command(fit + 'np.log(pm)~height --part weather=Field(ar1) --part noise=Nugget() --solver kalman')
pystem.load('fit.pystem').llf  # maximum
command('update fit.pystem later.csv'), pystem.load('fit.pystem').nobs
command('krige fit.pystem places.csv --times 2020-01 --over month --regions all --weights people --out a.csv'), list(pd.read_csv('a.csv').columns)
command(f'krige fit.pystem places.csv --times {day} --scale original --out b.csv'), pd.read_csv('b.csv')[['mean']]  # rough
""",
    "rasters": """
x, y = np.arange(500, 100_000, 1000.0), np.arange(99_500, 0, -1000.0)
where = dict(coords=['east', 'north'], crs='EPSG:32632')
import rasterio
with rasterio.open('dem.tif', 'w', 'GTiff', 100, 100, 1, 'EPSG:32632', rasterio.Affine(1000, 0, 0, 0, -1000, 100_000), 'float64') as file: file.write(np.add.outer(y / 1000, x / 500), 1)
pystem.sample_rasters(places.assign(east=[20_100, 75_200], north=[40_300, 10_400]), {'dem': 'dem.tif'}, **where)['dem']
pystem.read_rasters({'dem': 'dem.tif', 'all': 'dem.tif'}, **where, spacing=25_000, resampling={'all': 'sum'})  # numerical
""",
    "defaults": """
defaults(pystem)
defaults(pystem.parts)
defaults(compat)
""",
}

PROGRAMS = {
    f"parts-{name}": text
    for name, text in (
        {name: text + FIT + SMOOTH + GAUSSIAN_ONLY for name, text in GAUSSIAN.items()}
        | {name: text + FIT + SMOOTH for name, text in FAMILIES.items()}
        | OTHERS
    ).items()
}
ITERATED = {f"parts-{name}" for name in FAMILIES}
"""The programs whose numbers come from an iteration."""
