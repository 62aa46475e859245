//! What a run measures, and what several runs allow one to say.

use std::ops::Deref;
use std::time::Duration;

use enum_map::EnumMap;
use hdrhistogram::Histogram;
use itertools::Itertools;
use serde::Serialize;

use crate::store::Store;

#[derive(Clone, Copy, Debug, PartialEq, enum_map::Enum, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Measure {
    MeanMs,
    P99Ms,
    /// The share of requests that cost the origin nothing.
    HitRatio,
    /// The share that got an error.
    FailedRatio,
    /// The busiest cache's requests, over the mean.
    Imbalance,
    /// The mean number of caches that hold each stored object, at the end of the run.
    Copies,
    Ejections,
    ReportBytesPerSecond,
    ReportDatagramsPerSecond,
}

pub type Outcome = EnumMap<Measure, f64>;

#[derive(Clone, Copy, Debug, PartialEq, enum_map::Enum)]
pub enum Served {
    Hit,
    Miss,
    Error,
}

/// The requests of one run.
pub struct Tally {
    total: Duration,
    microseconds: Option<Histogram<u64>>,
    served: EnumMap<Served, u64>,
    visits: Vec<u64>,
    copies: f64,
}

impl Tally {
    pub fn new(caches: usize) -> Self {
        let total = Duration::ZERO;
        let served = EnumMap::default();
        let visits = vec![0; caches];
        Self { total, microseconds: Histogram::new(3).ok(), served, visits, copies: 0.0 }
    }

    pub fn count_visit(&mut self, cache: usize) {
        self.visits[cache] += 1;
    }

    pub fn add(&mut self, taken: Duration, served: Served) {
        self.total += taken;
        self.served[served] += 1;
        if let Some(histogram) = &mut self.microseconds {
            // The histogram grows to hold any value.
            let _ = histogram.record(taken.as_micros() as u64);
        }
    }

    pub fn count_copies(&mut self, stores: impl Iterator<Item = impl Deref<Target = Store>>) {
        let held = stores.flat_map(|store| store.keys().collect_vec()).collect_vec();
        self.copies = held.len() as f64 / held.iter().unique().count().max(1) as f64;
    }

    /// The measures of ejections and reports are left at zero, for the caller to fill in.
    pub fn outcome(&self) -> Outcome {
        let requests = self.served.values().sum::<u64>().max(1) as f64;
        let mean_visits = self.visits.iter().sum::<u64>().max(1) as f64 / self.visits.len() as f64;

        Outcome::from_fn(|measure| match measure {
            Measure::MeanMs => self.total.as_secs_f64() * 1e3 / requests,
            Measure::P99Ms => {
                self.microseconds.as_ref().map_or(0, |it| it.value_at_quantile(0.99)) as f64 / 1e3
            }
            Measure::HitRatio => self.served[Served::Hit] as f64 / requests,
            Measure::FailedRatio => self.served[Served::Error] as f64 / requests,
            Measure::Imbalance => {
                self.visits.iter().max().map_or(0.0, |&most| most as f64 / mean_visits)
            }
            Measure::Copies => self.copies,
            Measure::Ejections
            | Measure::ReportBytesPerSecond
            | Measure::ReportDatagramsPerSecond => 0.0,
        })
    }
}

/// A mean over runs.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Interval {
    pub mean: f64,
    /// Half the width of the 95% confidence interval, or `None` for a single run.
    pub margin: Option<f64>,
}

impl Interval {
    pub fn of(samples: impl Iterator<Item = f64>) -> Self {
        let samples: Vec<f64> = samples.collect();
        let count = samples.len() as f64;
        let mean = samples.iter().sum::<f64>() / count;
        let variance =
            samples.iter().map(|sample| (sample - mean).powi(2)).sum::<f64>() / (count - 1.0);
        let margin =
            (samples.len() > 1).then(|| students_t(samples.len() - 1) * (variance / count).sqrt());
        Self { mean, margin }
    }

    pub fn scaled(self, factor: f64) -> Self {
        Self { mean: self.mean * factor, margin: self.margin.map(|margin| margin * factor.abs()) }
    }
}

impl std::fmt::Display for Interval {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        // The default is three significant digits, or all the digits before the point.
        let decimals = f
            .precision()
            .unwrap_or((2.0 - self.mean.abs().log10().floor()).clamp(0.0, 3.0) as usize);
        write!(f, "{:.decimals$}", self.mean)?;
        self.margin.map_or(Ok(()), |margin| write!(f, " ±{margin:.decimals$}"))
    }
}

/// The 97.5th percentile of Student's t. Past the table, the Cornish-Fisher expansion is right to
/// 0.4%.
fn students_t(degrees: usize) -> f64 {
    const FEW: [f64; 6] = [12.706, 4.303, 3.182, 2.776, 2.571, 2.447];
    let expansion = 1.96 + 2.372 / degrees as f64 + 2.822 / (degrees as f64).powi(2);
    FEW.get(degrees - 1).copied().unwrap_or(expansion)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn intervals_are_students() {
        assert_eq!(Interval::of([10.0, 12.0, 14.0].into_iter()).to_string(), "12.0 ±5.0");
        assert_eq!(Interval::of([1234.5].into_iter()).to_string(), "1234");
        for (degrees, tabled) in [(7, 2.365), (9, 2.262), (30, 2.042), (99, 1.984)] {
            assert!((students_t(degrees) / tabled - 1.0).abs() < 0.004, "{degrees}");
        }
    }
}
