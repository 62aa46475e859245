//! Everything is in chains named `LBL5` and `LBL5_n`, with one jump from `PREROUTING`.

use switchd::Diversion;

use crate::plan::{Capture, Family, Plan};
use crate::script::Mode;

pub const TABLES: [&str; 2] = ["mangle", "nat"];

fn program(family: Family) -> &'static str {
    family.pick("iptables", "ip6tables")
}

/// A shell command that prints the names of our chains.
fn list_chains(command: &str) -> String {
    format!("{command} -S 2>/dev/null | sed -n 's/^-N \\(LBL5\\(_[0-9]*\\)\\{{0,1\\}}\\)$/\\1/p'")
}

pub fn remove(family: Family, table: &str) -> String {
    let command = format!("{} -w -t {table}", program(family));
    format!(
        "chains=$({})\n\
         while [ -n \"$chains\" ] && {command} -D PREROUTING -j LBL5 2>/dev/null; do :; done\n\
         for chain in $chains; do {command} -F \"$chain\"; done\n\
         for chain in $chains; do {command} -X \"$chain\"; done\n",
        list_chains(&command)
    )
}

/// Returns `None` if the plan has no use for this table.
pub fn install(plan: &Plan, mode: Mode, family: Family, table: &str) -> Option<String> {
    let mark = format!("{0:#x}/{0:#x}", plan.marking.mark);
    let ours = format!("-m socket --transparent -j MARK --set-xmark {mark}");
    let mut chains = vec!["LBL5".to_owned()];
    let mut rules = Vec::new();
    for (number, capture) in
        plan.captures.iter().enumerate().filter(|(_, capture)| capture.family == family)
    {
        let Capture { settings, .. } = capture;
        let chain = format!("LBL5_{number}");
        let is_tproxy = settings.diversion == Diversion::Tproxy;
        let mut for_each_port = |rule: &dyn Fn(u16) -> String| {
            rules.extend(
                settings.ports.iter().map(|&port| format!("-A LBL5 -p tcp {}", rule(port))),
            );
        };
        let diverts_here = is_tproxy == (table == "mangle");
        if table == "mangle" && is_tproxy {
            for_each_port(&|port| format!("--dport {port} ! --syn {ours}"));
        }
        if table == "mangle" && settings.keep_source {
            for_each_port(&|port| format!("--sport {port} {ours}"));
        }
        if diverts_here {
            for_each_port(&|port| format!("--dport {port} --syn -j {chain}"));
            rules.extend(
                diversion(capture, mode, &mark).iter().map(|rule| format!("-A {chain} {rule}")),
            );
            chains.push(chain);
        }
    }
    if table == "mangle" && plan.needs_route(family) {
        let errors = family.pick(
            "icmp --icmp-type destination-unreachable",
            "ipv6-icmp --icmpv6-type packet-too-big",
        );
        rules.push(format!("-A LBL5 -p {errors} {ours}"));
    }
    // Declaring a chain empties it, in the same transaction that fills it again.
    let declarations: String = chains.iter().map(|chain| format!(":{chain} - [0:0]\n")).collect();
    let program = program(family);
    let command = format!("{program} -w -t {table}");
    (!rules.is_empty()).then(|| {
        format!(
            "{program}-restore -w --noflush <<'END'\n*{table}\n{declarations}{}\nCOMMIT\nEND\n\
             {command} -C PREROUTING -j LBL5 2>/dev/null || {command} -A PREROUTING -j LBL5\n",
            rules.join("\n")
        )
    })
}

fn diversion(capture: &Capture, mode: Mode, mark: &str) -> Vec<String> {
    let mut rules: Vec<String> =
        (mode == Mode::StandBy).then(|| "-j RETURN".into()).into_iter().collect();
    rules.push("-i lo -j RETURN".into());
    rules.push("-m addrtype --dst-type LOCAL -j RETURN".into());
    rules.push(format!("-d {} -j RETURN", capture.family.link_local()));
    rules.extend(
        capture
            .exempt
            .iter()
            .flat_map(|network| ["-s", "-d"].map(|end| format!("{end} {network} -j RETURN"))),
    );

    let port = capture.port;
    let action = match (capture.settings.diversion, capture.address) {
        (Diversion::Tproxy, None) => format!("TPROXY --on-port {port} --tproxy-mark {mark}"),
        (Diversion::Tproxy, Some(ip)) => {
            format!("TPROXY --on-ip {ip} --on-port {port} --tproxy-mark {mark}")
        }
        (Diversion::Redirect, None) => format!("REDIRECT --to-ports {port}"),
        (Diversion::Redirect, Some(_)) => format!("DNAT --to-destination {}", capture.target()),
    };
    let mut interface_matches: Vec<String> =
        capture.settings.interfaces.iter().map(|name| format!("-i {name} ")).collect();
    interface_matches.resize(interface_matches.len().max(1), String::new());
    for interface_match in interface_matches {
        rules.extend(
            capture
                .clients
                .iter()
                .map(|network| format!("{interface_match}-s {network} -p tcp -j {action}")),
        );
    }
    rules
}
