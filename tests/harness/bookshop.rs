//! The example bookshop.

use std::net::SocketAddr;
use std::path::Path;

use crate::product::listening;
use crate::{Message, Process, Wire, binary, free_address, metric};

pub struct Bookshop {
    pub address: SocketAddr,
    pub process: Process,
    arguments: String,
}

impl Bookshop {
    pub fn start(data: &Path, flags: &str) -> Self {
        Self::start_at(free_address(), data, flags)
    }

    pub fn start_at(address: SocketAddr, data: &Path, flags: &str) -> Self {
        let program = binary("bookshop");
        let data = data.display();
        let arguments = format!("{} --listen {address} --data {data} {flags}", program.display());
        Self { address, process: listening(&arguments), arguments }
    }

    pub fn restart(&mut self) {
        self.process.kill();
        self.process = listening(&self.arguments);
    }

    #[track_caller]
    pub fn metric(&self, name: &str) -> f64 {
        metric(self.address, &format!("bookshop_{name}"))
    }
}

impl Wire {
    #[track_caller]
    pub fn get_as(&mut self, session: &str, target: &str) -> Message {
        self.get_with(target, &format!("Cookie: session={session}"))
    }

    /// Sends one of the shop's forms. `text` is URL-encoded.
    #[track_caller]
    pub fn post_as(&mut self, session: &str, target: &str, text: &str) -> Message {
        let fields = format!(
            "Cookie: session={session}\nContent-Type: application/x-www-form-urlencoded\nContent-Length: {}",
            "text=".len() + text.len()
        );
        self.ask(&format!("POST {target}"), &fields).send(format!("text={text}")).read()
    }
}
