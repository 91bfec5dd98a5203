"""`pystem demo`: a fit and a map of the German PM10 data."""

import argparse
from pathlib import Path
from typing import Any

import pystem
from pystem.cli import output

# The map needs its covariates at every grid point, and altitude is known only at the stations.
_FORMULA = "np.log1p(pm10) ~ x_km + y_km"
_COORDS = ["x_km", "y_km"]
_SPACING_KM, _MARGIN_KM, _ROUNDING_KM = 2, 40, 200
_CREDIT = "Data: European Environment Agency, AirBase version 6, through the R package gstat"


def add_parser(commands: Any) -> Any:
    parser = commands.add_parser(
        "demo",
        help="fit and map the German PM10 data that come with pystem",
        description="Fit a year of daily PM10 at 69 German stations, and map its worst day.",
        epilog="example:\n  pystem demo --out demo",
    )
    parser.add_argument(
        "--out",
        type=Path,
        default=Path("pystem-demo"),
        metavar="DIR",
        help="the folder for the summary and the map (default: %(default)s)",
    )
    return parser


def run(options: argparse.Namespace) -> None:
    summary, picture = options.out / "summary.txt", options.out / "german_pm10.png"
    output.prepare([summary, picture])
    data = pystem.datasets.german_pm10()
    model = pystem.SpaceTimeModel.from_formula(
        _FORMULA, data, site="station", time="date", coords=_COORDS
    )
    results = model.fit()
    report = f"Daily PM10 at 69 rural German stations, 2005\n{_CREDIT}\n\n{results.summary()}"
    print(f"{report}\n")
    output.write_text(report, summary)

    day = data.groupby("date")["pm10"].mean().idxmax()
    stations = data.loc[data["date"] == day, _COORDS].to_numpy()
    predictions = results.krige(_grid_among(stations), times=[day], scale="original")
    output.use_no_display()
    figure = pystem.plot_map(predictions, stations=stations)
    figure.set_size_inches(10, 5.6)
    figure.suptitle(f"Rural PM10 in Germany on {day.day} {day:%B %Y}, the worst day of the year")
    figure.supxlabel(f"△ Stations that reported that day. {_CREDIT}.", size="small", color="0.3")
    for ax, title in zip(figure.axes, ("Prediction", "Standard error"), strict=False):
        ax.set(title=title, xlabel="Easting (km, UTM zone 32N)", ylabel="Northing (km)")
        if legend := ax.get_legend():  # The caption explains the marks.
            legend.remove()
        for bar in ax.child_axes:
            bar.set_ylabel("µg/m³")
    output.write_figure(figure, picture)


def _grid_among(stations: Any) -> Any:
    """The grid points within a smooth outline of the network: discs, merged and then shrunk."""
    from scipy.ndimage import distance_transform_edt
    from scipy.spatial import KDTree

    from pystem.cli.grid import regular_grid

    pad = _ROUNDING_KM + 2 * _SPACING_KM
    bounds = [*stations.min(axis=0) - pad, *stations.max(axis=0) + pad]
    grid = regular_grid(stations, _COORDS, spacing=_SPACING_KM, bounds=bounds)
    discs = KDTree(stations).query(grid.to_numpy())[0] <= _ROUNDING_KM
    depth = distance_transform_edt(discs.reshape(-1, grid[_COORDS[0]].nunique()), _SPACING_KM)
    return grid[depth.ravel() > _ROUNDING_KM - _MARGIN_KM]
