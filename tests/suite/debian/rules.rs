//! `l5 rules`, against the real firewalls.

use harness::*;
use rustix::process::Signal;

use super::gateway::*;

const DIRECT: &str = "10.2.0.2:80 to 10.1.0.2";
const DIVERTED: &str = "10.2.0.2:80 to 10.2.0.1";

fn post(lab: &Lab) -> String {
    lab.curl("-4 --data x http://site.test/")
}

fn firewall(host: &Host) -> String {
    host.sh("nft --stateless list ruleset 2>/dev/null; for f in -4 -6; do ip $f rule; ip $f route list table 5105 2>/dev/null || true; done")
}

#[test]
#[ignore = "needs root, nftables and iptables"]
fn root_rules_are_applied_and_removed_twice_over_and_touch_only_their_own() {
    let lab = Lab::default();
    let _visit = lab.gateway.enter();
    lab.gateway.sh("for command in iptables ip6tables; do for table in nat mangle; do
           $command -t $table -N LBL5X; $command -t $table -A PREROUTING -p udp -j LBL5X
         done; done
         nft add table inet theirs; ip rule add priority 5105 fwmark 1 table 100");
    let before = firewall(&lab.gateway);
    let remove = format!("{} rules --remove", binary("l5").display());
    let setups =
        BACKENDS.iter().flat_map(|backend| MODES.map(|mode| (backend, config(mode, &lab).file())));
    let mut states = Vec::new();
    for (backend, file) in setups {
        let apply = rules(file.path(), &format!("--backend {backend} --apply"));
        let [over_the_last, again] =
            [(); 2].map(|()| lab.gateway.sh(&apply) + &firewall(&lab.gateway));
        assert!(over_the_last == again && again != before, "{over_the_last}");
        lab.gateway.sh(&format!("{remove}; {remove}"));
        assert_eq!(firewall(&lab.gateway), before);
        lab.gateway.sh(&format!("{} | sh", rules(file.path(), &format!("--backend {backend}"))));
        assert_eq!(
            firewall(&lab.gateway),
            again,
            "the printed rules are the applied ones, and none of the last are left"
        );
        states.push(again);
    }
    assert!(states[0].contains("tproxy") && states[3].contains("LBL5_0"));
}

#[test]
#[ignore = "needs root, curl and nftables"]
fn root_under_nftables_tproxy_traffic_flows_by_itself_when_the_switch_is_dead() {
    let mut gateway = Gateway::tproxy();
    assert_eq!(post(&gateway.lab), DIVERTED);
    gateway.switch.process.kill();
    assert_eq!(post(&gateway.lab), DIRECT);
    assert_eq!(gateway.lab.curl("-6 http://site.test/"), "[fd02::2]:80 to fd01::2");

    let mut direct = gateway.dial("10.2.0.2:80");
    let _back = config("tproxy", &gateway.lab).start();
    assert_eq!(
        [post(&gateway.lab), direct.get("/").text()],
        [DIVERTED, DIRECT],
        "a connection under way is left alone"
    );
}

#[test]
#[ignore = "needs root, curl, nftables and iptables"]
fn root_followed_rules_give_way_when_the_switch_hangs_or_dies() {
    for (backend, mode) in
        BACKENDS.into_iter().flat_map(|backend| MODES.map(|mode| (backend, mode)))
    {
        let mut gateway = Gateway::start(mode, backend, |config| config);
        let mut follower = gateway.follow(backend);
        let mut under_way = gateway.dial("10.2.0.2:80");
        assert_eq!(under_way.ask("POST /", "").read().text(), DIVERTED);

        gateway.switch.process.signal(Signal::STOP);
        follower.await_output("draining or hung");
        assert_eq!(post(&gateway.lab), DIRECT);
        let mut direct = gateway.dial("10.2.0.2:80");
        gateway.switch.process.signal(Signal::CONT);
        eventually("traffic was diverted again", || post(&gateway.lab) == DIVERTED);
        assert_eq!(
            [under_way.ask("POST /", "").read().text(), direct.get("/").text()],
            [DIVERTED, DIRECT]
        );

        gateway.switch.process.kill();
        follower.await_output("rules are removed");
        assert_eq!(post(&gateway.lab), DIRECT);
        assert!(!firewall(&gateway.lab.gateway).to_lowercase().contains("lbl5"));
    }
}

#[test]
#[ignore = "needs root, curl, nftables and iptables"]
fn root_a_draining_switch_finishes_its_downloads_while_new_connections_go_past() {
    for (backend, mode) in [("iptables", "tproxy"), ("nftables", "redirect")] {
        let mut gateway = Gateway::start(mode, backend, |config| config);
        let mut follower = gateway.follow(backend);
        let server = gateway.lab.origin.run(|| Mock::scripted_at(address("10.2.0.2:81")));
        let mut client = gateway.dial("10.2.0.2:81");
        client.ask("POST /", "");
        let mut upstream = server.accept();
        gateway.switch.process.signal(Signal::TERM);
        follower.await_output("draining or hung");
        assert_eq!(post(&gateway.lab), DIRECT);
        upstream.answer(&ok("finished"));
        assert_eq!(client.read().text(), "finished");
        drop(client);
        assert!(gateway.switch.process.wait().success());
    }
}

#[test]
#[ignore = "needs root, curl and iptables"]
fn root_followed_rules_go_when_their_follower_is_stopped() {
    let gateway = Gateway::start("tproxy", "iptables", |config| config);
    for signal in [Signal::TERM, Signal::HUP] {
        let mut follower = gateway.follow("iptables");
        follower.signal(signal);
        assert!(follower.wait().success());
        assert_eq!(post(&gateway.lab), DIRECT);
    }
}

#[test]
#[ignore = "needs root, curl and nftables"]
fn root_followed_rules_come_back_after_a_flush() {
    let gateway = Gateway::tproxy();
    let _follower = gateway.follow("nftables");
    gateway.lab.gateway.sh("nft flush ruleset");
    eventually("traffic was diverted again", || post(&gateway.lab) == DIVERTED);
}

#[test]
#[ignore = "needs root, curl, nftables and iptables"]
fn root_followed_rules_change_with_a_reload() {
    for backend in BACKENDS {
        let gateway = Gateway::start("tproxy", backend, |config| config);
        let _follower = gateway.follow(backend);
        let first = std::fs::read_to_string(&gateway.switch.file).unwrap();
        for (keys, way) in [("allow = '10.9.0.0/16'\n", DIRECT), ("", DIVERTED)] {
            std::fs::write(&gateway.switch.file, first.replace("mode =", &format!("{keys}mode =")))
                .unwrap();
            gateway.switch.process.signal(Signal::HUP);
            let answer = || gateway.dial("10.2.0.2:80").ask("POST /", "").try_read();
            eventually("the rules had changed", || answer().is_ok_and(|it| it.text() == way));
        }
    }
}

#[test]
#[ignore = "needs root, nftables and iptables"]
fn root_only_listed_clients_on_listed_interfaces_are_diverted_to_a_listener_on_one_address() {
    for (backend, (mode, listen)) in BACKENDS
        .into_iter()
        .flat_map(|it| [(it, ("tproxy", "127.0.0.1:3129")), (it, ("redirect", "10.2.0.1:3129"))])
    {
        let gateway = Gateway::start(mode, backend, |mut config| {
            config.address = address(listen);
            config.listener("allow = ['10.1.0.2', '10.3.0.0/24', '10.3.0.3', '::/0']\ninterfaces = ['lan', 'other']")
        });
        let Gateway { lab, .. } = &gateway;
        let seen = |host: &Host, from, to| {
            host.run(|| Wire::connect_from(from, address(to)).ask("POST /", "").read().text())
        };
        assert_eq!(seen(&lab.client, "10.1.0.2", "10.2.0.2:80"), DIVERTED);
        for (host, from, to) in [
            (&lab.client, "10.1.0.3", "10.2.0.2:80"),
            (&lab.farm, "10.3.0.3", "10.2.0.2:80"),
            (&lab.client, "fd01::2", "[fd02::2]:80"),
        ] {
            assert_eq!(seen(host, from, to), format!("{to} to {from}"));
        }
    }
}

#[test]
#[ignore = "needs root"]
fn root_what_cannot_work_is_explained() {
    let host = Host::default();
    let _visit = host.enter();
    let transparent = SwitchConfig::new("tproxy").file();
    let unprivileged = "setpriv --bounding-set -net_admin,-net_raw";
    let reverse = SwitchConfig::reverse(free_address()).file();
    let on_loopback = SwitchConfig::new("redirect").file();
    for (command, remedy) in [
        (format!("{unprivileged} {}", rules(transparent.path(), "--remove")), "as root"),
        (
            format!(
                "{unprivileged} {} --config {}",
                binary("switchd").display(),
                transparent.path().display()
            ),
            "CAP_NET_RAW",
        ),
        (rules(reverse.path(), ""), "`redirect` or `tproxy`"),
        (rules(on_loopback.path(), ""), "listen on \"[::]:"),
    ] {
        assert!(host.sh(&format!("! {command} 2>&1")).contains(remedy), "{command}");
    }
}
