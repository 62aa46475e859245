use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::Once;

use rustix::process::{
    Pid, Resource, Rlimit, Signal, getrlimit, kill_process, kill_process_group, setrlimit,
};
use tempfile::NamedTempFile;

use crate::eventually;

/// The path of one of the programs. Cargo does not build one package's binaries for another's
/// tests, so the first call does.
pub fn binary(name: &str) -> PathBuf {
    static BUILD: Once = Once::new();
    let test = std::env::current_exe().unwrap();
    let folder = test.parent().and_then(|deps| deps.parent()).unwrap();
    BUILD.call_once(|| {
        let mut cargo = Command::new(env!("CARGO"));
        cargo
            .args(["build", "--quiet", "--workspace", "--bins", "--target-dir"])
            .arg(folder.parent().unwrap());
        // With the tests, the crates have the features that they were just built with.
        cargo.arg(if folder.ends_with("release") { "--release" } else { "--tests" });
        // Build scripts watch the variables that cargo has set for this test.
        for (name, _) in std::env::vars().filter(|(name, _)| {
            name.starts_with("CARGO_PKG_") || name.starts_with("CARGO_MANIFEST_")
        }) {
            cargo.env_remove(name);
        }
        assert!(cargo.current_dir(env!("CARGO_MANIFEST_DIR")).status().unwrap().success());
    });
    folder.join(name)
}

/// For this process, and the children that it starts afterwards.
pub fn raise_descriptor_limit() {
    let limit = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit }).unwrap();
}

/// A child that is killed when dropped. It fails the test if it has panicked.
pub struct Process {
    child: Child,
    output: NamedTempFile,
}

impl Process {
    pub fn spawn(command: &mut Command) -> Self {
        let output = NamedTempFile::new().unwrap();
        Self::start(command.stderr(output.as_file().try_clone().unwrap()), output)
    }

    pub fn spawn_with_stderr(command: &mut Command, stderr: Stdio) -> Self {
        Self::start(command.stderr(stderr), NamedTempFile::new().unwrap())
    }

    fn start(command: &mut Command, output: NamedTempFile) -> Self {
        let child =
            command.stdin(Stdio::null()).stdout(output.as_file().try_clone().unwrap()).spawn();
        Self {
            child: child.unwrap_or_else(|error| panic!("cannot run {command:?}: {error}")),
            output,
        }
    }

    /// Runs `l5`. No argument has a space in it.
    pub fn l5(arguments: &str) -> Self {
        Self::spawn(Command::new(binary("l5")).args(arguments.split_whitespace()))
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// All that it has printed, on either stream.
    pub fn output(&self) -> String {
        String::from_utf8_lossy(&std::fs::read(self.output.path()).unwrap()).into_owned()
    }

    #[track_caller]
    pub fn await_output(&mut self, words: &str) {
        eventually(&format!("it printed {words:?}"), || {
            let exited = self.child.try_wait().unwrap().is_some();
            let printed = self.output().contains(words);
            assert!(printed || !exited, "it exited without printing {words:?}");
            printed
        });
    }

    /// After SIGSTOP it returns only when every thread has stopped.
    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
        let is_running = |thread: std::fs::DirEntry| {
            std::fs::read_to_string(thread.path().join("stat"))
                .is_ok_and(|stat| !stat.contains(") T "))
        };
        let threads = || std::fs::read_dir(format!("/proc/{}/task", self.id())).unwrap().flatten();
        eventually("it had stopped", || signal != Signal::STOP || !threads().any(is_running));
    }

    /// For a process that leads a group of its own.
    pub fn kill_group(&self) {
        kill_process_group(Pid::from_child(&self.child), Signal::KILL).unwrap();
    }

    pub fn kill(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }

    #[track_caller]
    pub fn wait(&mut self) -> ExitStatus {
        eventually("it exited", || self.child.try_wait().unwrap().is_some());
        self.child.wait().unwrap()
    }

    /// What each open descriptor is.
    pub fn descriptors(&self) -> Vec<String> {
        let entries = std::fs::read_dir(format!("/proc/{}/fd", self.id())).unwrap().flatten();
        entries
            .filter_map(|entry| Some(std::fs::read_link(entry.path()).ok()?.display().to_string()))
            .collect()
    }

    /// The processor time that it has used, in clock ticks.
    pub fn ticks(&self) -> u64 {
        let stat = std::fs::read_to_string(format!("/proc/{}/stat", self.id())).unwrap();
        stat.split(' ').skip(13).take(2).map(|ticks| ticks.parse::<u64>().unwrap()).sum()
    }

    pub fn pipes(&self) -> usize {
        self.descriptors().iter().filter(|descriptor| descriptor.starts_with("pipe:")).count() / 2
    }

    /// A line of its status in /proc, such as `VmHWM`, in bytes.
    pub fn memory(&self, name: &str) -> usize {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.id())).unwrap();
        let line = status.lines().find(|line| line.starts_with(name)).unwrap();
        line.split_whitespace().nth(1).unwrap().parse::<usize>().unwrap() * 1024
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
        let output = self.output();
        if std::thread::panicking() {
            eprintln!("--- process {} printed:\n{output}", self.id());
        } else {
            assert!(!output.contains("panicked"), "{output}");
        }
    }
}

/// A process that the switch started, and that the test must end.
pub struct Successor(pub Pid);

impl Successor {
    /// The `number`th to take over, counted from 1.
    pub fn await_in(log: &Process, number: usize) -> Self {
        let ids = || -> Vec<i32> {
            let id =
                |line: &str| line.split_once(" has taken over")?.0.rsplit(' ').next()?.parse().ok();
            log.output().lines().filter_map(id).collect()
        };
        eventually("a process took over", || ids().len() == number);
        Self(Pid::from_raw(ids()[number - 1]).unwrap())
    }
}

impl Drop for Successor {
    fn drop(&mut self) {
        let _ = kill_process(self.0, Signal::KILL);
    }
}
