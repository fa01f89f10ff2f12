//! The plots of a report, as SVG.

use std::ops::Range;

use plotters::coord::types::RangedCoordf64;
use plotters::prelude::*;
use twinclock_executor::time::Instant;

use crate::results::Estimate;
use crate::table::rounded;

use crate::table::Kind;

const WIDTH: u32 = 340;
const HEIGHT: u32 = 180;
const BARS: usize = 30;

/// Told apart by people with the common kinds of colour blindness too.
const COLOURS: [RGBColor; 6] = [
    RGBColor(0, 114, 178),
    RGBColor(230, 159, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(86, 180, 233),
    RGBColor(213, 94, 0),
];
const INK: RGBColor = RGBColor(91, 104, 119);
const RULE: RGBColor = RGBColor(230, 234, 239);

pub(super) fn css_colour(scenario: usize) -> String {
    let RGBColor(red, green, blue) = COLOURS[scenario % COLOURS.len()];
    format!("rgb({red},{green},{blue})")
}

/// How to show a kind of figure: what one of it is worth, and what follows the number.
#[derive(Clone, Copy)]
pub(super) struct Unit(f64, &'static str);

const PERCENT: Unit = Unit(0.01, "%");

impl Unit {
    /// The unit that suits figures of these sizes.
    pub fn of(kind: Kind, sizes: impl IntoIterator<Item = f64>) -> Self {
        let size = sizes.into_iter().fold(0.0, |most, size| size.abs().max(most));
        match size {
            _ if kind == Kind::Share => PERCENT,
            _ if kind != Kind::Seconds => Self(1.0, ""),
            172_800.0.. => Self(86_400.0, " d"),
            7_200.0.. => Self(3_600.0, " h"),
            120.0.. => Self(60.0, " min"),
            0.0 | 1.0.. => Self(1.0, " s"),
            1e-3.. => Self(1e-3, " ms"),
            1e-6.. => Self(1e-6, " µs"),
            _ => Self(1e-9, " ns"),
        }
    }

    /// A figure to three digits, with its unit. One that does not exist is blank.
    pub fn show(self, figure: f64) -> String {
        if figure.is_finite() { self.label(figure / self.0) } else { String::new() }
    }

    fn label(self, number: f64) -> String {
        let short =
            if number.abs() < 1e3 { format!("{number:.2e}") } else { format!("{number:.0}") };
        let short: f64 = short.parse().unwrap_or(number);
        let is_plain = short == 0.0 || (1e-4..1e15).contains(&short.abs());
        (if is_plain { (short + 0.0).to_string() } else { rounded(short) }) + self.1
    }
}

type Chart<'a, 'b> = ChartContext<'a, SVGBackend<'b>, Cartesian2d<RangedCoordf64, RangedCoordf64>>;
type Drawn = Result<(), DrawingAreaErrorKind<std::io::Error>>;
type Axis<'a> = (Range<f64>, &'a dyn Fn(&f64) -> String);

/// Draws axes, and then whatever `draw` does. With no `y`, the vertical is 0 to 1 and has no labels.
fn chart(
    height: u32,
    x: Axis<'_>,
    y: Option<Axis<'_>>,
    draw: impl FnOnce(&mut Chart<'_, '_>) -> Drawn,
) -> String {
    let widened = |range: &Range<f64>| match range.end - range.start {
        width if width.is_finite() && width > range.end.abs() * 1e-9 => range.clone(),
        width if width.is_finite() => range.start..range.end + range.end.abs().max(1.0),
        _ => 0.0..1.0,
    };
    let mut svg = String::new();
    let drawn = (|| {
        let area = SVGBackend::with_string(&mut svg, (WIDTH, height)).into_drawing_area();
        let mut builder = ChartBuilder::on(&area);
        builder.margin_top(8).margin_right(22).x_label_area_size(24);
        builder.y_label_area_size(if y.is_some() { 44 } else { 16 });
        let vertical = y.as_ref().map_or(0.0..1.0, |y| widened(&y.0));
        let mut chart = builder.build_cartesian_2d(widened(&x.0), vertical)?;
        let mut mesh = chart.configure_mesh();
        mesh.max_light_lines(0).bold_line_style(RULE).axis_style(RULE).set_all_tick_mark_size(3);
        mesh.label_style(("sans-serif", 14).into_font().color(&INK))
            .x_labels(6)
            .x_label_formatter(x.1);
        match &y {
            Some(y) => mesh.disable_x_mesh().y_labels(6).y_label_formatter(y.1),
            None => mesh.disable_y_mesh().disable_y_axis(),
        };
        mesh.draw()?;
        draw(&mut chart)?;
        area.present()
    })();
    drawn.expect("drawing into a string cannot fail");
    svg
}

/// The range from zero to all of `values`.
fn from_zero(values: impl Iterator<Item = f64>) -> Range<f64> {
    values.fold(0.0..0.0, |range, value| range.start.min(value)..range.end.max(value))
}

/// A level's means over spans of time.
pub(super) fn course(history: &[(Instant, Instant, f64)], unit: Unit) -> String {
    let seconds = |time: Instant| time.as_nanos() as f64 / 1e9;
    let (Some(first), Some(last)) = (history.first(), history.last()) else { return String::new() };
    let time = Unit::of(Kind::Seconds, [seconds(last.1)]);
    let steps = history.iter().flat_map(|&(start, end, mean)| [(start, mean), (end, mean)]);
    let points: Vec<_> = steps.map(|(at, mean)| (seconds(at) / time.0, mean / unit.0)).collect();
    let (x, y) = (
        seconds(first.0) / time.0..seconds(last.1) / time.0,
        from_zero(points.iter().map(|it| it.1)),
    );
    let y = y.start..y.end * 1.02;
    chart(HEIGHT, (x, &|it| time.label(*it)), Some((y, &|it| unit.label(*it))), |chart| {
        let series = AreaSeries::new(points, 0.0, COLOURS[0].mix(0.18)).border_style(COLOURS[0]);
        chart.draw_series(series).map(drop)
    })
}

/// Bars of `counts` as shares of their total. They are `width` wide, and the first begins at `start`.
fn bars(start: f64, width: f64, counts: &[u64], label: &dyn Fn(&f64) -> String) -> String {
    let total = counts.iter().sum::<u64>().max(1) as f64;
    let shares = counts.iter().map(|&count| 100.0 * count as f64 / total);
    let (x, y) = (start..start + width * counts.len() as f64, from_zero(shares.clone()));
    chart(HEIGHT, (x, label), Some((y, &|it| PERCENT.label(*it))), |chart| {
        let bar = |(index, share): (usize, f64)| {
            let left = start + width * index as f64;
            Rectangle::new(
                [(left + 0.08 * width, 0.0), (left + 0.92 * width, share)],
                COLOURS[0].filled(),
            )
        };
        chart.draw_series(shares.enumerate().filter(|it| it.1 > 0.0).map(bar)).map(drop)
    })
}

/// The spread of values, given in rising order with their counts. The last bar takes the top 0.5%
/// too, so that a long tail does not squeeze the rest.
pub(super) fn histogram(buckets: &[(f64, u64)], unit: Unit) -> String {
    let mut left = buckets.iter().map(|bucket| bucket.1).sum::<u64>() / 200;
    let is_kept =
        |bucket: &&(f64, u64)| left.checked_sub(bucket.1).inspect(|&rest| left = rest).is_none();
    let (Some(first), Some(last)) = (buckets.first(), buckets.iter().rev().find(is_kept)) else {
        return String::new();
    };
    let (low, high) = (first.0 / unit.0, last.0 / unit.0);
    let is_few_and_whole =
        high - low < BARS as f64 && buckets.iter().all(|it| (it.0 / unit.0).fract() == 0.0);
    let (start, width, count) = match (high - low) / BARS as f64 {
        width if is_few_and_whole || width == 0.0 => (low - 0.5, 1.0, (high - low) as usize + 1),
        width => (low, width, BARS),
    };
    let mut counts = vec![0; count];
    buckets
        .iter()
        .for_each(|it| counts[(((it.0 / unit.0 - start) / width) as usize).min(count - 1)] += it.1);
    // Between whole values there is nothing to label.
    let label = |it: &f64| {
        if is_few_and_whole && it.fract() != 0.0 { String::new() } else { unit.label(*it) }
    };
    bars(start, width, &counts, &label)
}

/// The spread of durations in seconds, on a logarithmic scale from 10 ns.
pub(super) fn decades(buckets: &[(f64, u64)]) -> String {
    const A_DECADE: f64 = 4.0;
    let mut counts = vec![0; 4 * A_DECADE as usize];
    for &(seconds, count) in buckets {
        let bar = ((seconds.log10() + 8.0) * A_DECADE) as usize;
        counts.resize(counts.len().max(bar + 1), 0);
        counts[bar] += count;
    }
    let label = |power: &f64| {
        let seconds = 10f64.powf(*power);
        Unit::of(Kind::Seconds, [seconds * 1.001]).show(seconds)
    };
    bars(-8.0, 1.0 / A_DECADE, &counts, &label)
}

/// A bar for each scenario's interval, with a dot at its mean.
pub(super) fn intervals(estimates: &[(usize, Estimate)], unit: Unit) -> String {
    let ends = |it: &Estimate| {
        [it.low(), it.mean(), it.high()]
            .map(|end| if end.is_nan() { it.mean() } else { end } / unit.0)
    };
    let x = from_zero(estimates.iter().flat_map(|it| ends(&it.1)));
    let (x, rows) = (x.start * 1.04..x.end * 1.04, estimates.len());
    chart(44 + 20 * rows as u32, (x, &|it| unit.label(*it)), None, |chart| {
        for (row, (scenario, estimate)) in estimates.iter().enumerate() {
            let (colour, [low, mean, high]) = (COLOURS[scenario % COLOURS.len()], ends(estimate));
            let y = 1.0 - (row as f64 + 0.5) / rows as f64;
            chart.draw_series([PathElement::new(
                [(low, y), (high, y)],
                colour.mix(0.45).stroke_width(10),
            )])?;
            chart.draw_series([Circle::new((mean, y), 3, colour.filled())])?;
        }
        Ok(())
    })
}
