"""Short programs that use only the public interface of release 1.

Each line that is an expression is an output, and the line itself is its label. A comment after
it names its tolerance in `records.TOLERANCES`; without one it is `exact`. `given(function)` is
what the function returned when the record was made, so that a program which starts from given
parameters does not depend on the optimiser.
"""

# A line is a label, so it is never wrapped.
# ruff: noqa: E501


def formula(cls, options="", text="z ~ wind", data="data"):
    return f"model = pystem.{cls}.from_formula({text!r}, {data}, **keys | dict({options}))"


FEW = "data, later = (t[t.station < 's4'] for t in (data, later))\n"
AREAS = """
data, later = (t.assign(kind=np.where(t.station < 's8', 'ground', 'sky')) for t in (data, later))
half = pd.concat([data, later]).kind.map({'sky': 5})
box = lambda t: {f'{c}_{e}': t[c] + s * half for c in ('east', 'north') for e, s in (('min', -1), ('max', 1))}
data, later = data.assign(**box(data)), later.assign(**box(later))
"""
FUSION = """
ground = pystem.Instrument([f's{i}' for i in range(8)])
sky = pystem.Instrument(footprints={'s8': [0, 1], 's9': {1: 1, 2: 3}}, offset='estimate', obs_cov=0.5)
"""
NEAREST = "mask=pystem.Neighborhood(nearest=[1, 0])"

# These run every method, and the variants below run the main ones.
MODELS = {
    "stem": formula("StemModel"),
    "field": formula("FieldModel"),
    "field_poisson": formula("FieldModel", "family='poisson', exposure='people'", "cases ~ wind"),
    "dstm": formula("DSTM", "basis=pystem.EOF(2)"),
    "neighborhood": FEW + formula("NeighborhoodModel", NEAREST + ", obs_cov=0.1"),
}
VARIANTS = {
    "stem_loadings": formula(
        "StemModel",
        "loadings='0 + I(2 + center(height))', correlation=pystem.Matern(1.5)",
        "z ~ wind + land",
    ),
    "stem_full": formula(
        "StemModel", "loadings=pystem.EOF(2), transition='full', state_cov='full'"
    ),
    "stem_globe": formula(
        "StemModel",
        "coords=['lon', 'lat'], distance='great_circle', initial_cov=2",
        "np.log1p(pm) ~ height",
    ),
    "field_zero": formula("FieldModel", "start='zero', nugget=False, correlation='spherical'"),
    "field_areas": AREAS + formula("FieldModel", "source='kind', reference='ground'"),
    "field_binomial": formula(
        "FieldModel", "family='binomial', trials='people', nugget=True", "cases ~ wind"
    ),
    "dstm_polynomial": formula(
        "DSTM", "basis=pystem.Polynomial(1), transition='diagonal', state_cov='diagonal'"
    ),
    "dstm_fusion": FUSION
    + formula(
        "DSTM",
        "instruments=dict(ground=ground, sky=sky), cells=cells, transition='diagonal', state_cov='scalar'",
        "z ~ 1",
    ),
}

FIT = """
fit = model.fit()
fit.llf  # llf
fit.params  # se
fit.bse  # rough
fit.mle_retvals['converged']
dict(fit.mle_retvals)  # keys
"""
SMOOTH = """
params = given(lambda: model.fit().params)
r = model.smooth(params)
model.param_names, model.state_names, model.endog_names, model.exog_names, model.k_states, model.nobs
model.loglike(params), r.llf, r.aic, r.bic, r.nobs
r.params
r.parameters
r.bse  # numerical
r.smoothed_signal, r.smoothed_signal_se
r.fittedvalues
r.fill_gaps()
r.krige(places, times=day)
r.krige(places, times=[day, '2020-02-08'], kind='observation', alpha=0.2).reset_index(drop=True)
r.krige(places, times=day, scale='original', exceed=8)
r.get_forecast(4, exog=later).summary_frame('s2')
r.simulate(5, rng=1)
r.append(later).llf
r.field(times=day) if isinstance(r, pystem.DSTMResults) else None
"""
METHODS = """
params = given(lambda: model.fit().params)
r = model.smooth(params)
model.start_params  # shape
model.loglikeobs(params), r.llf_obs
model.score(0.9 * params)  # numerical
model.score_obs(0.9 * params)  # numerical
model.hessian(params)  # numerical
model.observed_information_matrix(params)  # numerical
model.opg_information_matrix(params)  # numerical
model.untransform_params(params)
model.transform_params(model.untransform_params(params))
model.transform_jacobian(model.untransform_params(params))  # numerical
model.handle_params(params)
model.filter(params).llf
model.simulate(params, 4, rng=2)
model.loglike(r.parameters), model.loglike(dict(r.params))
r.conf_int(), r.conf_int(alpha=0.3), r.pvalues, r.zvalues  # numerical
r.cov_params(), r.cov_params_opg, r.cov_params_robust  # numerical
r.t_test('wind = 0.4').tvalue, r.wald_test('wind = 0.4', scalar=True).statistic  # numerical
r.summary()  # shape
r.resid, r.mae, r.mse, r.sse
r.standardized_forecasts_error
r.forecasts, r.forecasts_error
r.forecasts_error_cov[..., -1]
r.predicted_state, r.predicted_state_cov[..., -1]
r.filtered_state, r.filtered_state_cov[..., -1]
r.smoothed_state, r.smoothed_state_cov[..., 3]
r.smoothed_state_autocov[..., 3]
r.smoothed_state_disturbance, r.smoothed_measurement_disturbance
r.states.smoothed, r.states.filtered, r.states.predicted
r.impulse_responses(3)
r.test_normality(None), r.test_heteroskedasticity(None), r.test_serial_correlation(None, lags=3)
r.quantile_residuals()
r.variogram(5)
r.correlogram(lags=3)
r.predict(30)
r.predict('2020-01-05', '2020-01-07', information_set='smoothed')
r.predict(30, information_set='filtered', signal_only=True)
r.predict(30, dynamic=2)
r.get_prediction(33).conf_int(alpha=0.1)
r.get_prediction(33).se_mean
r.forecast(4, exog=later)
r.get_forecast(4, exog=later).conf_int()
r.get_forecast(4, exog=later, scale='original').predicted_mean
r.fill_gaps(kind='signal', scale='original', exceed=8, alpha=0.1).head(40)
r.krige(places).reset_index(drop=True)
r.krige(places, times=slice('2020-01-05', '2020-01-07')).reset_index(drop=True)
r.krige(data[['station', 'date', 'wind']].head(12))
r.krige(places.assign(date=['2020-01-03', day]), scale='original', exceed=8)
r.krige(places.assign(east_min=[10, 70], east_max=[30, 80], north_min=[30, 5], north_max=[50, 15]), times=day) if isinstance(r, pystem.FieldResults) else None
r.simulate(4, anchor='end', exog=later, repetitions=2, rng=3)
r.simulate(36, rng=np.random.default_rng(4)).tail(3)
draws = r.simulate_conditional(draws=5, rng=1)
draws.values  # shape
draws.times, draws.places
draws.time_mean(), draws.count_above(2, exceed=3), draws.summarize(lambda h: h.max(axis=0))  # shape
r.simulate_conditional(places, 3, times=[day], kind='observation', rng=1).time_mean()  # shape
r.append(later).smoothed_signal.tail(6)
r.extend(later).llf, r.extend(later).fittedvalues, r.extend(later).smoothed_signal_se
r.apply(data[data.date > '2020-01-10']).llf
pystem.save(r, 'fit.pystem')
pystem.load('fit.pystem').fill_gaps().tail(20)
r.plot_series(), r.plot_states(), r.plot_variogram(), r.plot_diagnostics()  # shape
r.plot_map(r.krige(places, times=day))  # shape
"""
REFITS = """
r = model.smooth(given(lambda: model.fit().params))
boot = r.bootstrap(2, rng=1)
boot.replicates['llf']  # llf
boot.draws  # se
boot.bse, boot.conf_int(), boot.cov_params(), boot.summary_frame(), boot.replicates, boot.summary()  # shape
r.krige(places, times=day, bootstrap=boot)  # rough
r.fill_gaps(bootstrap=boot).tail(20)  # rough
scored = r.cross_validate('cell', 2, rng=1)
scored.predictions.head(30), scored.scores, scored.by_site  # rough
scored.by_fold  # shape
r.cross_validate('future', 1, horizon=2).predictions  # rough
r.append(later, refit=True).llf  # llf
"""
OTHERS = {
    "stem-tools": MODELS["stem"]
    + """
r = model.smooth(given(lambda: model.fit().params))
r.cross_validate('site', 2, rng=1, scale='exp').scores  # rough
scored = r.cross_validate('time', 2, rng=1)
scored.scores_by(scored.predictions['station'])  # rough
model.fit(r.params, method='lbfgs').llf  # llf
model.fit(r.params, method='newton').llf  # llf
fixed = model.fit_constrained({'range': 40})
fixed.llf, fixed.aic  # llf
fixed.params  # se
fixed.plot_trace(), r.bootstrap(3, rng=1).plot()  # shape
pystem.compare_models({'free': r, 'fixed': fixed}, 'time', 2, rng=1)  # rough
model.loadings
model.smooth(r.params, cov_type='robust').bse  # numerical
kriged = r.krige(places, times=[day, '2020-01-21'])
pystem.to_xarray(kriged)
pd.DataFrame(pystem.to_geodataframe(kriged).to_wkt()).reset_index(drop=True)
pystem.write_table(kriged, 'out.csv')
pd.read_csv('out.csv')
pystem.plot_map(kriged, time=day)  # shape
""",
    "stem-inputs": """
params = given(lambda: pystem.StemModel(endog, exog, coords=coords).fit().params)
r = pystem.StemModel(endog, exog, coords=coords).smooth(params)
r.model.param_names, r.params, r.llf, r.fittedvalues, r.forecast(2, exog=exog[:2])
r.krige(pd.DataFrame({'x': [20], 'y': [40], 'x1': 0.5}), times=3)
r.fill_gaps().head(12), r.simulate(3, rng=1)
r.append(endog[:3], exog[:3]).llf, r.extend(endog[:3], exog[:3]).llf
r.model.clone(endog[:20], exog[:20]).loglike(params)
pystem.StemModel(wide, exog, coords=coords).smooth(params).forecast(2, exog=exog[:2])
at = lambda table, **more: pystem.StemModel.from_formula('z ~ wind', table, **keys | more).smooth(params)
ahead = lambda r: r.forecast(2, exog=exog[:2])
step = (data.date - data.date.min()).dt.days
ahead(at(data.sample(frac=1, random_state=1).dropna()))
ahead(at(data.assign(date=1980 + step)))
ahead(at(data.assign(date=5 * step), time_step=5))
ahead(at(data.assign(date=data.date.astype(str))))
ahead(at(data.assign(date=pd.period_range('2019-01', periods=36, freq='M')[step])))
ahead(at(data.assign(date=pd.date_range('2019-01', periods=36, freq='MS')[step])))
ahead(at(data.assign(date=pd.date_range('2020-03-28', periods=36, freq='h', tz='Europe/Berlin')[step])))
ahead(at(data[step != 7].assign(wind=1.0 * data.height)))
cube = data.set_index(['date', 'station'])[['z', 'wind']].to_xarray()
at(cube.assign_coords(data.groupby('station')[['east', 'north']].first().to_xarray())).llf
text = 'np.log(pm) ~ bs(wind, df=4) + C(land, Sum) + scale(height):wind + np.sin(date.dt.day)'
model = pystem.StemModel.from_formula(text, data, **keys)
model.smooth(given(lambda: model.fit().params)).krige(places, times=day, scale='original')
model.param_names
data.to_csv('data.csv', index=False, sep=';', decimal=',')
pystem.read_table('data.csv', site='station', time='date').head(12)
wide.to_csv('wide.csv')
data.groupby('station')[['east', 'north']].first().to_csv('stations.csv')
pystem.read_table('wide.csv', site='station', time='date', value='z', stations='stations.csv').head(12)
pystem.datasets.german_pm10().iloc[::2500]
""",
    "field-sample": MODELS["field"].replace(" data,", " data.head(80),")
    + """
s = model.sample(10, chains=2, warmup=10, prior=pystem.FieldPrior.paper(), rng=1)
s.draws, s.params, s.bse, s.conf_int(), s.ess, s.r_hat, s.mc_error, s.summary_frame()  # shape
s.field_mean, s.field_se, s.acceptance, s.to_dict(), s.to_xarray(), s.summary(), s.plot_trace()  # shape
pystem.FieldPrior(), pystem.FieldPrior.paper()
""",
    "dstm-tools": MODELS["dstm"]
    + """
r = model.smooth(given(lambda: model.fit().params))
model.basis, r.explained_variance
r.field(exceed=2).tail(20)
r.plot_eofs(), r.plot_explained_variance()  # shape
model.fit(method='moments', lag=2).params  # numerical
design = np.random.default_rng(2).dirichlet(np.ones(3), 10)
options = dict(design=design, cells=cells, basis='1 + height', fine_var=0.1, offset=0.5, state_cov='scalar')
model = pystem.DSTM.from_formula('z ~ wind', data, **keys, **options)
r = model.smooth(given(lambda: model.fit().params))
r.params, r.llf, r.smoothed_signal, r.field(times=day)
options = dict(obs_cov=np.linspace(0.3, 0.6, 400).reshape(40, 10), transition=np.linspace(0.2, 0.8, 40)[:, None, None] * np.eye(2))
model = pystem.DSTM.from_formula('z ~ wind', data, **keys, basis='1 + height', **options)
r = model.smooth(given(lambda: model.fit().params))
r.params, r.llf, r.smoothed_signal, r.forecast(4, exog=later)
""",
    "neighborhood-tools": MODELS["neighborhood"]
    + """
r = model.smooth(given(lambda: model.fit().params))
model.mask, model.lags, model.sites, r.spectral_radius, r.is_stable()
r.links()  # numerical
r.plot_neighborhoods()  # shape
found = pystem.NeighborhoodModel((wide - 2).iloc[:, :3], mask=pystem.Neighborhood(lags=1), obs_cov=0.2).search()
found.mask
found.results.llf  # llf
list(found.history.columns)
""",
    "filters": """
dynamics = dict(transition=lambda x, time: x + 0.3 * (1 - np.exp(x)), state_cov=0.05, initial_mean=[-1.0], initial_cov=0.2, vectorized=True)
model = pystem.NonlinearModel(**dynamics, obs_cov=lambda time, noise: noise, params={'noise': 0.1})
states, y = model.simulate(20, rng=1)
states, y, model.params, model.replace(state_cov=0.1).simulate(3, rng=1)
seen = lambda e: (e.mean, e.se, e.signal, e.signal_se, e.conf_int(), e.llf)
extended = pystem.ExtendedKalmanFilter(model)
seen(extended.filter(y)), seen(extended.forecast(2)), seen(extended.update(y[0])), extended.nobs  # numerical
seen(pystem.ExtendedKalmanFilter(model).smooth(y))  # numerical
seen(pystem.EnsembleKalmanFilter(model, 30, rng=1).smooth(y))  # numerical
seen(pystem.ParticleFilter(model, 50, rng=1).smooth(y))  # numerical
counts = pystem.NonlinearModel(**dynamics, family='poisson', exposure=20)
cases = counts.simulate(20, rng=1)[1]
cases
seen(pystem.ExtendedKalmanFilter(counts).filter(cases))  # numerical
seen(pystem.ParticleFilter(counts, 50, rng=1).filter(cases))  # numerical
fit = pystem.ExtendedKalmanFilter(model).fit(y, bounds={'noise': (1e-6, None)})
fit.llf, fit.aic  # llf
fit.params, fit.bse, fit.conf_int(), fit.cov_params()  # rough
model = pystem.StemModel.from_formula('z ~ 1', data, **keys)
r = model.smooth(given(lambda: model.fit().params))
seen(pystem.ExtendedKalmanFilter(pystem.NonlinearModel.from_results(r)).filter(wide))  # numerical
local = pystem.Localization(60, coords[:1], coords)
seen(pystem.EnsembleKalmanFilter(r, 20, localization=local, rng=1).filter(wide.head(4)))  # shape
""",
    "online": """
options = dict(n_samples=8, ranges=[10, 30, 90], coarse_ranges=2, history=True, rng=1)
online = pystem.OnlineFilter.from_formula('cases ~ wind', data, **keys, family='poisson', exposure='people', **options)
past = online.run(data.head(30))
online.nobs, online.ranges, online.coarse_ranges, online.family, online.history.times
e, h = online.update(data.iloc[30:40]), online.history
e.params, e.bse, e.conf_int(), e.ess, e.mc_error, e.log_bayes_factors, e.summary_frame()  # shape
e.state_mean, e.state_se, e.state_conf_int(), e.state_mc_error, e.summary(), e.plot_bayes_factors()  # shape
h.params, h.bse, h.conf_int(), h.ess, h.log_bayes_factors, h.state_mean, h.state_se, h.state_conf_int()  # shape
online.krige(places), online.forecast(1, data.iloc[40:50])  # shape
plain = pystem.OnlineFilter(coords, nugget_var=0.2, **options)
plain.update(endog[0]).params, plain.forecast(2)  # shape
""",
    "compat": """
Stem = compat.Stem
phi = dict(beta=[2, 0.5], sigma2eps=0.1, sigma2omega=0.4, theta=0.02, G=0.7, Sigmaeta=0.3, m0=0, C0=1)
model = Stem.Model(z=np.nan_to_num(endog, nan=2), covariates=exog.transpose(1, 0, 2).reshape(-1, 2), coordinates=coords, phi=phi, K=[1] * 10)
fit = Stem.Estimation(model, max_iter=3)
compat.unlist(fit.estimates.phi_hat), fit.estimates.loglik, fit.estimates.y_smoothed  # numerical
dict(Stem.Kriging(fit, [20, 40], [1, 0.5], 1, 7).data_newlocations)  # numerical
compat.set_seed(1)
compat.runif(2), compat.rnorm(2), compat.is_Stem_Model(model)
Stem.Simulation(model)  # shape
compat.to_native(fit).param_names, compat.to_native_results(fit).llf  # numerical
""",
    "commands": MODELS["stem"]
    + """
flags('fit'), flags('krige'), flags('demo')
data.to_csv('data.csv', index=False)
places.to_csv('places.csv', index=False)
fit = 'fit data.csv --site station --time date --coords east north --save fit.pystem --formula '
command(fit + 'z~wind --bootstrap 2 --save-bootstrap boot.pystem --cross-validate --folds 2')
r = pystem.load('fit.pystem')
type(r).__name__, r.llf  # llf
r.params  # se
pystem.load('boot.pystem').draws  # se
command(fit + 'cases~wind --family poisson --exposure people'), pystem.load('fit.pystem').llf  # llf
command(fit + 'z~1 --model field --correlation matern'), pystem.load('fit.pystem').llf  # llf
command(fit + 'z~1 --eof 2 --transition full --initial-cov 1'), pystem.load('fit.pystem').model.param_names
command(fit + 'absent~1')
pystem.save(model.smooth(given(lambda: model.fit().params)), 'fit.pystem')
krige = 'krige fit.pystem '
command(krige + f'places.csv --times {day} --keep land --out a.csv'), pd.read_csv('a.csv')  # numerical
command(krige + f'places.csv --start {day} --end 2020-01-22 --kind observation --scale exp --exceed 8 --alpha 0.1 --out b.csv'), pd.read_csv('b.csv')  # numerical
command(krige + f'--grid 4 --set wind=0 --times {day} --out c.nc'), xarray.load_dataset('c.nc')  # numerical
command(krige + f'--spacing 25 --within 20 --set wind=1 --times {day} --out d.csv'), pd.read_csv('d.csv')  # numerical
""",
    "defaults": """
defaults(pystem)
defaults(pystem.datasets)
defaults(compat)
defaults(compat.Stem)
""",
}

PROGRAMS = {
    f"{name}-{part}": model + text
    for models, parts in [
        (MODELS | VARIANTS, {"fit": FIT, "smooth": SMOOTH}),
        (MODELS, {"methods": METHODS, "refits": REFITS}),
    ]
    for name, model in models.items()
    for part, text in parts.items()
} | OTHERS
