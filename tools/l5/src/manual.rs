//! Shell completions and man pages, made from the flags themselves.

use std::io::Write;
use std::path::PathBuf;

use anyhow::Context;
use clap::{Args, CommandFactory, ValueEnum};
use clap_complete::Shell;

/// Print the completions for a shell
#[derive(Debug, Args)]
pub struct Completions {
    shell: Shell,

    /// The program to complete
    #[arg(default_value = "l5")]
    program: Program,
}

/// Write the man pages of l5 and switchd
#[derive(Debug, Args)]
pub struct ManPages {
    /// Where to put them
    folder: PathBuf,
}

#[derive(Clone, Copy, Debug, ValueEnum)]
enum Program {
    L5,
    Switchd,
}

impl Program {
    fn command(self) -> clap::Command {
        match self {
            Self::L5 => crate::Command::command(),
            Self::Switchd => switchd::Arguments::command(),
        }
    }
}

impl Completions {
    pub fn print(self) -> anyhow::Result<()> {
        let mut command = self.program.command();
        let mut script = Vec::new();
        let name = command.get_name().to_owned();
        // The generator panics if it cannot write, so it writes to memory.
        clap_complete::generate(self.shell, &mut command, name, &mut script);
        Ok(std::io::stdout().write_all(&script)?)
    }
}

impl ManPages {
    pub fn write(self) -> anyhow::Result<()> {
        let mut programs = Program::value_variants().iter();
        let write = |it: &Program| clap_mangen::generate_to(it.command(), &self.folder);
        let written =
            std::fs::create_dir_all(&self.folder).and_then(|()| programs.try_for_each(write));
        written.with_context(|| format!("cannot write in {}", self.folder.display()))
    }
}
