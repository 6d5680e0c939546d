//! SVG plots.

use std::error::Error;
use std::path::Path;

use plotters::chart::SeriesLabelPosition::{LowerRight, MiddleRight, UpperLeft};
use plotters::coord::Shift;
use plotters::prelude::*;

use crate::monte_carlo::{Point, Study, TRIALS};
use crate::report::{Report, SLICES};
use crate::scenario::Scenario;
use crate::subsets::Spread;

pub type Drawn = Result<(), Box<dyn Error>>;
type Curve = Vec<(f64, f64)>;
type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;

const FONT: &str = "sans-serif";
const COLOURS: [RGBColor; 10] = [
    RGBColor(0xd5, 0x5e, 0x00),
    RGBColor(0xe6, 0x9f, 0x00),
    RGBColor(0x00, 0x72, 0xb2),
    RGBColor(0x00, 0x9e, 0x73),
    RGBColor(0x56, 0xb4, 0xe9),
    RGBColor(0xcc, 0x79, 0xa7),
    RGBColor(0x55, 0x55, 0x88),
    RGBColor(0x99, 0xbb, 0x99),
    RGBColor(0x88, 0x88, 0x88),
    RGBColor(0xcc, 0xcc, 0xcc),
];

fn canvas<'a>(path: &'a Path, title: &str, size: (u32, u32)) -> Result<Area<'a>, Box<dyn Error>> {
    let area = SVGBackend::new(path, size).into_drawing_area();
    area.fill(&WHITE)?;
    Ok(area.margin(8, 0, 0, 8).titled(title, (FONT, 20))?)
}

/// A labelled line, with a band around it where the points have a margin.
struct Line {
    label: String,
    points: Vec<(f64, Point)>,
}

fn lines(
    area: &Area<'_>,
    title: &str,
    x_label: &str,
    x_end: f64,
    lines: &[Line],
    legend: SeriesLabelPosition,
) -> Drawn {
    let points = lines.iter().flat_map(|line| &line.points);
    let top = points
        .map(|(_, point)| point.mean + point.margin)
        .fold(1.0, f64::max);
    let mut chart = ChartBuilder::on(area)
        .caption(title, (FONT, 16))
        .margin(8)
        .x_label_area_size(36)
        .y_label_area_size(40)
        .build_cartesian_2d(0.0..x_end, 0.0..top * 1.02)?;
    let decimals = usize::from(top < 5.0);
    (chart
        .configure_mesh()
        .disable_mesh()
        .x_labels(6)
        .y_labels(6))
    .label_style((FONT, 14))
    .x_desc(x_label)
    .x_label_formatter(&|x| format!("{x:.0}"))
    .y_label_formatter(&|y| format!("{y:.decimals$}"))
    .draw()?;
    for (line, colour) in lines.iter().zip([2, 0, 3, 8].map(|index| COLOURS[index])) {
        let edge = |side: f64| {
            (line.points.iter()).map(move |(x, point)| (*x, point.mean + side * point.margin))
        };
        if line.points.iter().any(|(_, point)| point.margin > 0.0) {
            let band: Vec<_> = edge(1.0).chain(edge(-1.0).rev()).collect();
            chart.draw_series([Polygon::new(band, colour.mix(0.25))])?;
        }
        let stroke = colour.stroke_width(2);
        (chart
            .draw_series(LineSeries::new(edge(0.0), stroke))?
            .label(&line.label))
        .legend(move |(x, y)| PathElement::new([(x, y), (x + 16, y)], stroke));
    }
    chart
        .configure_series_labels()
        .label_font((FONT, 14))
        .position(legend)
        .draw()?;
    Ok(())
}

pub fn monte_carlo(path: &Path, title: &str, studies: &[&Study]) -> Drawn {
    let area = canvas(path, title, (960, 340))?;
    type Curve = fn(&Study) -> &[Point];
    let curves: [(&str, Curve, _); 3] = [
        ("average score", |study| &study.average_score, LowerRight),
        (
            "share of picks for the best arm",
            |study| &study.best_share,
            LowerRight,
        ),
        ("regret", |study| &study.regret, UpperLeft),
    ];
    for (panel, (title, curve, legend)) in area.split_evenly((1, 3)).iter().zip(curves) {
        let line = |study: &&Study| Line {
            label: study.player.label(),
            points: (1..)
                .map(f64::from)
                .zip(curve(study).iter().copied())
                .step_by(3)
                .collect(),
        };
        let curves: Vec<_> = studies.iter().map(line).collect();
        lines(panel, title, "trial", TRIALS as f64, &curves, legend)?;
    }
    Ok(area.present()?)
}

pub fn subsets(path: &Path, title: &str, spreads: &[Spread]) -> Drawn {
    let area = canvas(path, title, (960, 340))?;
    type Values = fn(&Spread) -> &[f64];
    let measures: [(&str, Values); 2] = [
        ("connections", |spread| &spread.conns),
        ("requests, as a multiple of the mean", |spread| &spread.load),
    ];
    for (panel, (title, values)) in area.split_evenly((1, 2)).iter().zip(measures) {
        let point = |&mean: &f64| Point { mean, margin: 0.0 };
        let line = |spread: &Spread| Line {
            label: spread.name.into(),
            points: (1..)
                .map(f64::from)
                .zip(values(spread).iter().map(point))
                .collect(),
        };
        let curves: Vec<_> = spreads.iter().map(line).collect();
        let hosts = spreads[0].load.len() as f64;
        lines(
            panel,
            title,
            "hosts, in ascending order",
            hosts,
            &curves,
            MiddleRight,
        )?;
    }
    Ok(area.present()?)
}

/// For each pool, its goodput by offered load and by the second of a spike.
pub fn overload(path: &Path, runs: &[(&str, [Curve; 3])]) -> Drawn {
    let area = canvas(
        path,
        "Requests done in time, as a share of capacity",
        (1140, 340),
    )?;
    let panels = [
        (
            "when the pool is the bottleneck",
            "offered load, as a multiple of capacity",
            MiddleRight,
        ),
        (
            "when the servers are",
            "offered load, as a multiple of capacity",
            MiddleRight,
        ),
        (
            "at a load of 0.6, with 3 from 4 s to 6 s",
            "seconds",
            LowerRight,
        ),
    ];
    for (index, (panel, (title, x_label, legend))) in
        area.split_evenly((1, 3)).iter().zip(panels).enumerate()
    {
        let point = |&(x, mean): &(f64, f64)| (x, Point { mean, margin: 0.0 });
        let curves: Vec<_> = (runs.iter())
            .map(|(name, curves)| Line {
                label: (*name).into(),
                points: curves[index].iter().map(point).collect(),
            })
            .collect();
        let end = curves[0].points.last().map_or(1.0, |(x, _)| *x);
        lines(panel, title, x_label, end, &curves, legend)?;
    }
    Ok(area.present()?)
}

/// Each host's share of the requests over time, stacked from the first host up. A large
/// fleet is drawn in tenths.
pub fn shares(path: &Path, scenario: &Scenario, runs: &[(String, Report)]) -> Drawn {
    let rows = runs.len().div_ceil(3);
    let title = format!("{}: {}", scenario.name, scenario.summary);
    let area = canvas(path, &title, (960, 40 + 210 * rows as u32))?;
    let group = scenario.hosts.len().div_ceil(COLOURS.len());
    for (panel, (caption, report)) in area.split_evenly((rows, 3)).iter().zip(runs) {
        let mut chart = ChartBuilder::on(panel)
            .caption(caption, (FONT, 14))
            .margin(8)
            .x_label_area_size(22)
            .y_label_area_size(40)
            .build_cartesian_2d(0.0..scenario.duration, 0.0..1.0)?;
        (chart
            .configure_mesh()
            .disable_mesh()
            .x_labels(4)
            .y_labels(3))
        .label_style((FONT, 13))
        .x_label_formatter(&|x| format!("{} s", (x * 1e3).round() / 1e3))
        .y_label_formatter(&|y| format!("{:.0}%", y * 100.0))
        .draw()?;
        let shares: Vec<_> = (0..SLICES)
            .map(|slice| report.shares(slice..slice + 1))
            .collect();
        for layer in (0..scenario.hosts.len().div_ceil(group)).rev() {
            let top = shares.iter().zip(0..).map(|(shares, slice)| {
                let time = f64::from(slice) / (SLICES - 1) as f64 * scenario.duration;
                (time, shares.iter().take((layer + 1) * group).sum())
            });
            let outline: Vec<_> = top.chain([(scenario.duration, 0.0), (0.0, 0.0)]).collect();
            chart.draw_series([Polygon::new(outline, COLOURS[layer])])?;
        }
    }
    Ok(area.present()?)
}
