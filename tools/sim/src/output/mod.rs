//! A study's results, as tables, JSON and plots.

mod plot;
mod table;

use std::io::Write;
use std::path::PathBuf;

use anyhow::Context;
pub use plot::{Plot, Series, Shape};
use serde::Serialize;
pub use table::Table;

use crate::contest::Point;

#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "Output")]
pub struct OutputOptions {
    /// Print every measure of every run as JSON, in place of the tables
    #[arg(long, global = true)]
    pub json: bool,

    /// Also write SVG plots into this folder
    #[arg(long, value_name = "DIR", global = true)]
    pub plots: Option<PathBuf>,
}

#[derive(Default, Serialize)]
pub struct Findings {
    pub experiments: Vec<Experiment>,
    #[serde(skip)]
    pub tables: Vec<Table>,
    #[serde(skip)]
    pub plots: Vec<Plot>,
}

#[derive(Serialize)]
pub struct Experiment {
    pub name: &'static str,
    pub points: Vec<Point>,
}

impl OutputOptions {
    /// Makes the plots' folder, so that a bad path fails before minutes of runs.
    pub fn prepare(&self) -> anyhow::Result<()> {
        let Some(folder) = &self.plots else { return Ok(()) };
        std::fs::create_dir_all(folder)
            .with_context(|| format!("cannot make the folder {}", folder.display()))
    }

    pub fn write(&self, findings: &Findings) -> anyhow::Result<()> {
        let text = match self.json {
            true => serde_json::to_string_pretty(findings)?,
            false => itertools::join(&findings.tables, "\n"),
        };
        let printed = writeln!(std::io::stdout(), "{}", text.trim_end());
        for (folder, plot) in itertools::iproduct!(&self.plots, &findings.plots) {
            let path = folder.join(plot.name).with_extension("svg");
            std::fs::write(&path, plot.to_svg()?)
                .with_context(|| format!("cannot write {}", path.display()))?;
        }
        match printed {
            Err(error) if error.kind() != std::io::ErrorKind::BrokenPipe => Err(error.into()),
            _ => Ok(()),
        }
    }
}
