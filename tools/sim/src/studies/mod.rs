//! The questions that `l5 sim` answers.

pub mod cases;
pub mod paper;
pub mod scale;
pub mod trace;

use strum::VariantArray;

use crate::contest::{Entry, Point};
use crate::farm::Contender;
use crate::outcome::{Interval, Measure};
use crate::output::{Plot, Shape, Table};

/// The product's entry, and that of the rival which did best at this point.
pub fn duel(point: &Point) -> Option<(&Entry, &Entry)> {
    let rivals = Contender::VARIANTS.iter().filter(|contender| contender.is_rival());
    Some((point.of(Contender::LbL5)?, point.best(rivals)?))
}

/// A line for each point.
fn summary_table(points: &[Point]) -> Table {
    let mut table = Table::new(
        "Mean response in ms, with 95% confidence intervals",
        ["case", "best rival", "its time", "thesis", "lb-l5", "ideal", "lb-l5 / best rival"],
    );
    for point in points {
        let Some((ours, rival)) = duel(point) else { continue };
        let time =
            |contender| point.of(contender).map_or("-".into(), |entry| entry.time().to_string());
        let [thesis, lb_l5, ideal] =
            [Contender::Thesis, Contender::LbL5, Contender::Ideal].map(time);
        let (its_time, ratio) = (rival.time().to_string(), format!("{:.3}", ours.ratio_to(rival)));
        table.add([&point.name, &rival.policy, &its_time, &thesis, &lb_l5, &ideal, &ratio]);
    }
    table
}

/// A line for each policy.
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
    let bar =
        |point: &Point| duel(point).map(|(ours, rival)| (point.name.clone(), ours.ratio_to(rival)));
    Plot {
        name,
        title: "lb-l5 against the best rival for each case, simulated".into(),
        unit: "mean response time over the rival's",
        shape: Shape::Bars { bars: points.iter().filter_map(bar).collect(), mark: 1.0 },
    }
}

#[cfg(test)]
mod tests;
