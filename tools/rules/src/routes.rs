//! The policy route that delivers marked packets to this host.

use crate::plan::Family;

#[derive(Clone, Copy)]
pub struct Marking {
    /// The mark is a single bit, so that other marks are left alone.
    pub mark: u32,
    pub table: u16,
}

impl Marking {
    pub fn install(self, family: Family) -> String {
        let ip = family.pick("ip -4", "ip -6");
        let rule = self.rule();
        let table = self.table;
        format!(
            "{ip} route replace local default dev lo table {table}\n\
             {ip} rule list {rule} | grep -q . || {ip} rule add {rule}\n"
        )
    }

    pub fn remove(self, family: Family) -> String {
        let ip = family.pick("ip -4", "ip -6");
        let rule = self.rule();
        let table = self.table;
        format!(
            "if {ip} rule list {rule} 2>/dev/null | grep -q .; then\n  \
             {ip} rule delete {rule}\n  \
             {ip} route delete local default dev lo table {table} 2>/dev/null || true\nfi\n"
        )
    }

    fn rule(self) -> String {
        let Self { mark, table } = self;
        format!("priority {table} fwmark {mark:#x}/{mark:#x} table {table}")
    }
}
