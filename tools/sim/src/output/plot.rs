//! Plots with confidence intervals, as SVG.

use plotters::coord::Shift;
use plotters::prelude::*;
use plotters::style::text_anchor::{HPos, Pos, VPos};

use crate::outcome::Interval;

const WIDTH: u32 = 820;
const FONT: &str = "sans-serif";
const GRID: RGBColor = RGBColor(228, 228, 228);

/// From Okabe and Ito's palette, which the colour-blind can tell apart. The last series is blue.
const COLOURS: [RGBColor; 5] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(230, 159, 0),
    RGBColor(204, 121, 167),
];

pub struct Plot {
    /// The name of the plot's file.
    pub name: &'static str,
    pub title: String,
    /// What the values are.
    pub unit: &'static str,
    pub shape: Shape,
}

pub enum Shape {
    Lines {
        x_axis: &'static str,
        series: Vec<Series>,
    },
    /// Bars that pass the mark have another colour.
    Bars {
        bars: Vec<(String, Interval)>,
        mark: f64,
    },
}

pub struct Series {
    pub name: String,
    pub points: Vec<(f64, Interval)>,
}

type Canvas<'a> = DrawingArea<SVGBackend<'a>, Shift>;

impl Plot {
    pub fn to_svg(&self) -> anyhow::Result<String> {
        let height = match &self.shape {
            Shape::Lines { .. } => 440,
            Shape::Bars { bars, .. } => 110 + 24 * bars.len() as u32,
        };
        let mut svg = String::new();
        {
            let canvas = SVGBackend::with_string(&mut svg, (WIDTH, height)).into_drawing_area();
            canvas.fill(&WHITE)?;
            let below_title = canvas.margin(10, 10, 10, 20).titled(&self.title, (FONT, 20))?;
            match &self.shape {
                Shape::Lines { x_axis, series } => self.draw_lines(&below_title, x_axis, series)?,
                Shape::Bars { bars, mark } => self.draw_bars(&below_title, bars, *mark)?,
            }
            canvas.present()?;
        }
        Ok(svg)
    }

    fn draw_lines(
        &self,
        canvas: &Canvas<'_>,
        x_axis: &str,
        series: &[Series],
    ) -> anyhow::Result<()> {
        let (canvas, legend) = canvas.split_horizontally(WIDTH - 160);
        let points = || series.iter().flat_map(|series| &series.points);
        let x_range = padded(points().map(|point| point.0));
        let y_range = padded(points().flat_map(|point| ends(point.1)));
        let mut chart =
            (ChartBuilder::on(&canvas).margin_top(10).x_label_area_size(45).y_label_area_size(70))
                .build_cartesian_2d(x_range, y_range)?;
        (chart.configure_mesh().x_desc(x_axis).y_desc(self.unit))
            .x_label_formatter(&tick)
            .y_label_formatter(&tick)
            .max_light_lines(0)
            .bold_line_style(GRID)
            .label_style((FONT, 16))
            .draw()?;
        let coloured = series.iter().rev().zip(COLOURS.iter().cycle());
        for (row, (Series { name, points }, colour)) in (0..series.len() as i32).rev().zip(coloured)
        {
            let stroke = colour.stroke_width(2);
            chart.draw_series(LineSeries::new(points.iter().map(|(x, y)| (*x, y.mean)), stroke))?;
            chart.draw_series(points.iter().map(|&(x, y)| {
                ErrorBar::new_vertical(x, ends(y)[0], y.mean, ends(y)[1], colour.filled(), 6)
            }))?;
            let y = 20 + 24 * row;
            legend.draw(&PathElement::new([(10, y), (30, y)], stroke))?;
            legend.draw(&Text::new(name.as_str(), (36, y), label(HPos::Left)))?;
        }
        Ok(())
    }

    fn draw_bars(
        &self,
        canvas: &Canvas<'_>,
        bars: &[(String, Interval)],
        mark: f64,
    ) -> anyhow::Result<()> {
        // An overloaded policy can take a hundred times as long, and would flatten the rest.
        let longest = bars.iter().map(|bar| ends(bar.1)[1]).fold(mark, f64::max).min(2.0 * mark);
        let names_width = bars.iter().map(|bar| 8 * bar.0.len() as u32).fold(40, u32::max);
        let bottom = -(bars.len() as f64);
        let mut chart = (ChartBuilder::on(canvas)
            .margin_top(10)
            .margin_left(names_width)
            .x_label_area_size(45))
        .build_cartesian_2d(0.0..1.15 * longest, bottom..0.0)?;
        (chart.configure_mesh().x_desc(self.unit).disable_y_mesh())
            .x_label_formatter(&tick)
            .max_light_lines(0)
            .bold_line_style(GRID)
            .label_style((FONT, 16))
            .draw()?;
        let area = chart.plotting_area();
        for (row, (name, value)) in bars.iter().enumerate() {
            let y = -0.5 - row as f64;
            let [low, high] = ends(*value).map(|end| end.clamp(0.0, longest));
            let colour = COLOURS[usize::from(low > mark)];
            area.draw(&Rectangle::new(
                [(0.0, y - 0.35), (value.mean.min(longest), y + 0.35)],
                colour.filled(),
            ))?;
            area.draw(&PathElement::new([(low, y), (high, y)], BLACK.stroke_width(2)))?;
            let bare = Interval { margin: None, ..*value };
            let figure = if mark == 1.0 { format!("{bare:.2}") } else { bare.to_string() };
            area.draw(
                &(EmptyElement::at((high.max(mark), y))
                    + Text::new(figure, (6, 0), label(HPos::Left))),
            )?;
            let (x, y) = chart.backend_coord(&(0.0, y));
            let (left, top) = canvas.get_base_pixel();
            canvas.draw(&Text::new(name.as_str(), (x - left - 8, y - top), label(HPos::Right)))?;
        }
        Ok(area.draw(&PathElement::new([(mark, 0.0), (mark, bottom)], BLACK))?)
    }
}

fn ends(Interval { mean, margin }: Interval) -> [f64; 2] {
    [-1.0, 1.0].map(|side| mean + side * margin.unwrap_or_default())
}

fn padded(values: impl Iterator<Item = f64>) -> std::ops::Range<f64> {
    let (low, high) =
        values.fold((f64::MAX, f64::MIN), |(low, high), it| (low.min(it), high.max(it)));
    let pad = (0.04 * (high - low)).max(1e-3);
    low - pad..high + pad
}

fn tick(value: &f64) -> String {
    ((value * 1e3).round() / 1e3 + 0.0).to_string()
}

fn label(side: HPos) -> TextStyle<'static> {
    TextStyle::from((FONT, 16)).pos(Pos::new(side, VPos::Center))
}
