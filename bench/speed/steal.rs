//! The time for which a virtual machine's host ran something else.

use anyhow::Context;

/// The processors' ticks since boot.
pub struct Steal {
    stolen: u64,
    all: u64,
}

impl Steal {
    pub fn start() -> anyhow::Result<Self> {
        let text = std::fs::read_to_string("/proc/stat")?;
        let ticks: Vec<u64> =
            text.split_whitespace().skip(1).take(8).map(str::parse).collect::<Result<_, _>>()?;
        Ok(Self { stolen: *ticks.last().context("/proc/stat is empty")?, all: ticks.iter().sum() })
    }

    /// The share of the time since the start that was stolen.
    pub fn share(&self) -> anyhow::Result<f64> {
        let now = Self::start()?;
        Ok((now.stolen - self.stolen) as f64 / (now.all - self.all).max(1) as f64)
    }
}
