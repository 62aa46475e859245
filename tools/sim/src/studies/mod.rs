//! The questions that `l5 sim` answers.

pub mod cases;
pub mod paper;
pub mod scale;
pub mod trace;

use itertools::{Itertools, chain};
use strum::VariantArray;

use crate::contest::{Entry, Point};
use crate::farm::Contender;
use crate::outcome::{Interval, Measure};
use crate::output::{Plot, Shape, Table};

/// The product's entry, and that of the rival which did best at this point.
pub fn ours_and_best_rival(point: &Point) -> Option<(&Entry, &Entry)> {
    let rivals = Contender::VARIANTS.iter().filter(|contender| contender.is_rival());
    Some((point.of(Contender::LbL5)?, point.best(rivals)?))
}

/// A table with a line for each point.
fn summary_table(points: &[Point]) -> Table {
    let ran = |contender: &&Contender| points.iter().all(|point| point.of(contender).is_some());
    let others = Contender::VARIANTS.iter().filter(|it| !it.is_rival()).filter(ran).collect_vec();
    let header = chain!(
        ["case", "best rival", "its time"].map(String::from),
        others.iter().map(ToString::to_string),
        ["lb-l5 / best rival".into()]
    );
    let mut table = Table::new("Mean response in ms", header);
    for point in points {
        let Some((ours, rival)) = ours_and_best_rival(point) else { continue };
        table.add(chain!(
            [point.name.clone(), rival.policy.clone(), time_with_errors(rival)],
            others.iter().filter_map(|contender| point.of(contender)).map(time_with_errors),
            [format!("{:.3}", ours.ratio_to(rival))],
        ));
    }
    table
}

/// Errors can be quick, so a time is always shown with its share of errors.
fn time_with_errors(entry: &Entry) -> String {
    match 100.0 * entry.summary[Measure::FailedRatio].mean {
        0.0 => entry.time().to_string(),
        percent => format!("{}, {percent:.1}% errors", entry.time()),
    }
}

/// A table with a line for each policy.
pub fn detail_table(point: &Point) -> Table {
    let header = ["policy", "mean ms", "p99 ms", "hits %", "errors %", "busiest / mean", "copies"];
    let mut table = Table::new(&point.name, header);
    for Entry { policy, summary, .. } in &point.policies {
        let bare = |measure| Interval { margin: None, ..summary[measure] };
        table.add([
            policy.clone(),
            summary[Measure::MeanMs].to_string(),
            bare(Measure::P99Ms).to_string(),
            format!("{:.1}", bare(Measure::HitRatio).scaled(100.0)),
            format!("{:.2}", bare(Measure::FailedRatio).scaled(100.0)),
            format!("{:.2}", bare(Measure::Imbalance)),
            format!("{:.3}", bare(Measure::Copies)),
        ]);
    }
    table
}

fn ratio_plot(name: &'static str, points: &[Point]) -> Plot {
    let bar = |point: &Point| {
        ours_and_best_rival(point).map(|(ours, rival)| (point.name.clone(), ours.ratio_to(rival)))
    };
    Plot {
        name,
        title: "lb-l5 against the best rival for each case, simulated; orange is a loss".into(),
        unit: "mean response time over the rival's",
        shape: Shape::Bars { bars: points.iter().filter_map(bar).collect(), mark: 1.0 },
    }
}

#[cfg(test)]
mod tests;
