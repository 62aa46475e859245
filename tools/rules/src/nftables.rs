//! Everything is in one table, `inet lbl5`, which is replaced in one transaction.

use switchd::Diversion;

use crate::plan::{Capture, Plan, join};
use crate::script::Mode;

/// Declaring the table first lets the deletion succeed when there was none.
const CLEAR: &str = "table inet lbl5\ndelete table inet lbl5\n";

const SYN: &str = "tcp flags & (syn | ack) == syn";
const NOT_SYN: &str = "tcp flags & (syn | ack) != syn";

pub fn remove() -> String {
    "if nft list table inet lbl5 >/dev/null 2>&1; then nft delete table inet lbl5; fi\n".into()
}

pub fn install(plan: &Plan, mode: Mode) -> String {
    let mark = format!("meta mark set meta mark | {:#x} accept", plan.marking.mark);
    let ours = format!("socket transparent 1 {mark}");
    let mut filter = Vec::new();
    let mut nat = Vec::new();
    let mut chains = String::new();
    for (number, capture) in plan.captures.iter().enumerate() {
        let Capture { family, settings, .. } = capture;
        let protocol = family.pick("ipv4", "ipv6");
        let ports = join(&settings.ports, ", ");
        let is_tproxy = settings.diversion == Diversion::Tproxy;
        if is_tproxy && capture.address.is_none() && settings.ports.contains(&capture.port) {
            // Without this rule, the listener's own socket would match every connection that is not
            // ours.
            filter.push(format!(
                "meta nfproto {protocol} tcp dport {} {NOT_SYN} socket wildcard 1 return",
                capture.port
            ));
        }
        if is_tproxy {
            filter
                .push(format!("meta nfproto {protocol} tcp dport {{ {ports} }} {NOT_SYN} {ours}"));
        }
        if settings.keep_source {
            filter.push(format!("meta nfproto {protocol} tcp sport {{ {ports} }} {ours}"));
        }
        if is_tproxy || settings.keep_source {
            filter.push(format!(
                "{} {ours}",
                family.pick("icmp type destination-unreachable", "icmpv6 type packet-too-big")
            ));
        }
        let jump =
            format!("meta nfproto {protocol} tcp dport {{ {ports} }} {SYN} jump divert{number}");
        if is_tproxy { &mut filter } else { &mut nat }.push(jump);
        chains += &chain(&format!("divert{number}"), None, diversion(capture, mode, &mark));
    }
    // The NAT hook comes just after the host's own, so that the host's port forwarding takes
    // precedence.
    let hooks = [("deliver", "filter", "mangle", filter), ("rewrite", "nat", "dstnat + 1", nat)];
    for (name, kind, priority, rules) in hooks.into_iter().filter(|hook| !hook.3.is_empty()) {
        chains += &chain(
            name,
            Some(format!("type {kind} hook prerouting priority {priority}; policy accept;")),
            rules,
        );
    }
    format!("nft -f - <<'END'\n{CLEAR}table inet lbl5 {{\n{chains}}}\nEND\n")
}

fn diversion(capture: &Capture, mode: Mode, mark: &str) -> Vec<String> {
    let ip = capture.family.pick("ip", "ip6");
    let target = capture.target();
    let mut rules: Vec<String> =
        (mode == Mode::StandBy).then(|| "return".into()).into_iter().collect();
    rules.push("iif lo return comment \"the switch, and all else on this host\"".into());
    rules.push("fib daddr type local return".into());
    rules.push(format!("{ip} daddr {} return", capture.family.link_local()));
    if !capture.exempt.is_empty() {
        let exempt = join(&capture.exempt, ", ");
        rules.extend(
            ["saddr", "daddr"].map(|end| {
                format!("{ip} {end} {{ {exempt} }} return comment \"caches, and exempt\"")
            }),
        );
    }
    if !capture.settings.interfaces.is_empty() {
        rules.push(format!(
            "iifname != {{ \"{}\" }} return",
            capture.settings.interfaces.join("\", \"")
        ));
    }
    let action = match (capture.settings.diversion, capture.address) {
        // If no socket is listening, the rule does not match and the packet is routed as usual.
        (Diversion::Tproxy, _) => format!("tproxy {ip} to {target} {mark}"),
        (Diversion::Redirect, None) => format!("redirect to {target}"),
        (Diversion::Redirect, Some(_)) => format!("dnat {ip} to {target}"),
    };
    rules.push(format!(
        "{ip} saddr {{ {} }} meta l4proto tcp {action}",
        join(&capture.clients, ", ")
    ));
    rules
}

fn chain(name: &str, hook: Option<String>, rules: Vec<String>) -> String {
    let lines: String = hook.into_iter().chain(rules).map(|line| format!("    {line}\n")).collect();
    format!("  chain {name} {{\n{lines}  }}\n")
}
