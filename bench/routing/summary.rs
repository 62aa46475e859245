use l5_sim::contest::Point;
use l5_sim::output::{Experiment, Findings, Plot, Shape, Table};
use l5_sim::studies::detail_table;

use crate::proxies::CONTENDERS;

pub fn findings(points: Vec<Point>, targets: impl Iterator<Item = f64>) -> Findings {
    let (haproxies, ours): (Vec<_>, Vec<_>) =
        CONTENDERS.into_iter().partition(|it| it.is_haproxy());
    let header = ["case", "HAProxy's best", "its ms", "target"].map(String::from);
    let mut table = Table::new(
        "Mean response over HAProxy's best",
        header.into_iter().chain(ours.iter().map(ToString::to_string)),
    );
    let mut bars = Vec::new();
    for (point, target) in points.iter().zip(targets) {
        let best = point.best(haproxies.iter()).expect("HAProxy ran");
        let mut row = vec![
            point.name.clone(),
            best.policy.clone(),
            best.time().to_string(),
            format!("{target:.2}"),
        ];
        for entry in ours.iter().filter_map(|contender| point.of(contender)) {
            row.push(format!("{:.3}", entry.ratio_to(best)));
            bars.push((format!("{}: {}", point.name, entry.policy), entry.ratio_to(best)));
        }
        table.add(row);
    }
    let plot = Plot {
        name: "live",
        title: "switchd against HAProxy's best setting for each case, live".into(),
        unit: "mean response time over HAProxy's",
        shape: Shape::Bars { bars, mark: 1.0 },
    };
    Findings {
        tables: points.iter().map(detail_table).chain([table]).collect(),
        plots: vec![plot],
        experiments: vec![Experiment { name: "live", points }],
    }
}
