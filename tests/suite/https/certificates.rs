use std::fs;

use harness::*;

const NO_ORIGIN: &str = "127.0.0.1:1";

fn site_with(settings: &str) -> SwitchConfig {
    SwitchConfig::tls().site("a.test", NO_ORIGIN).tables(settings)
}

fn shown(authority: &Authority, switch: &Switch, name: &str) -> Vec<u8> {
    let wire = authority.client().connect(switch.address, name);
    wire.session().peer_certificates().unwrap()[0].to_vec()
}

fn blocks(path: &std::path::Path) -> Vec<String> {
    let text = fs::read_to_string(path).unwrap();
    text.split_inclusive("-----END CERTIFICATE-----\n").map(Into::into).collect()
}

#[test]
fn a_name_gets_its_own_certificate_or_the_nearest_wildcards_or_the_default() {
    let authority = Authority::default();
    let [exact, wide, deep, default] =
        ["www.a.test", "*.a.test", "*.b.a.test", "other.test plain.test 127.0.0.1"]
            .map(|it| authority.issue(it));
    let switch = SwitchConfig::tls()
        .listener(&default.settings())
        .site("*.a.test", NO_ORIGIN)
        .tables(&wide.settings())
        .site("WWW.a.test.", NO_ORIGIN)
        .tables(&exact.settings())
        .site("*.b.a.test", NO_ORIGIN)
        .tables(&deep.settings())
        .site("plain.test", NO_ORIGIN)
        .start();
    for (name, identity) in [
        ("www.a.test", &exact),
        ("WWW.A.test", &exact),
        ("x.a.test", &wide),
        ("x.b.a.test", &deep),
        ("plain.test", &default),
        ("other.test", &default),
        ("127.0.0.1", &default),
    ] {
        assert!(shown(&authority, &switch, name) == identity.leaf(), "{name}");
    }
}

#[test]
fn a_reload_takes_up_changed_files_and_keeps_the_old_ones_if_they_are_bad() {
    let authority = Authority::default();
    let config = site_with(&authority.issue("a.test").settings());
    let switch = config.start();
    let renewed = authority.issue("a.test");
    assert!(shown(&authority, &switch, "a.test") != renewed.leaf());
    switch.reload(&config);
    assert!(shown(&authority, &switch, "a.test") == renewed.leaf());

    fs::copy(authority.issue("b.test").key, &renewed.key).unwrap();
    switch.reload(&config);
    assert_eq!(switch.metric("l5_config_last_reload_successful"), 0.0);
    assert!(shown(&authority, &switch, "a.test") == renewed.leaf());
}

#[test]
fn a_combined_file_works_however_it_was_put_together_and_saved() {
    let authority = Authority::default();
    let identity = authority.issue("a.test");
    let [chain, key] = [&identity.chain, &identity.key].map(|it| fs::read_to_string(it).unwrap());
    let whole = format!("{key}{chain}");
    let utf16 = [0xfeff].into_iter().chain(whole.encode_utf16()).flat_map(u16::to_le_bytes);
    let path = authority.path("combined.pem");
    for contents in [
        format!("{}{}", chain.trim_end(), key.trim_end()).into_bytes(),
        format!("\u{feff}{}", whole.replace('\n', "\r\n")).into(),
        format!("Bag Attributes\n  friendlyName: é\n{}", whole.replace('\n', " \n    ")).into(),
        format!("{whole}{}", fs::read_to_string(authority.root_file()).unwrap()).into(),
        utf16.collect(),
    ] {
        fs::write(&path, contents).unwrap();
        let switch = site_with(&format!("certificate = {path:?}")).start();
        assert!(shown(&authority, &switch, "a.test") == identity.leaf());
        assert_eq!(switch.json(&["status"])["certificates"][0]["problem"], serde_json::Value::Null);
    }
}

#[test]
fn the_check_names_each_fault_of_a_certificate() {
    let authority = Authority::default();
    let identity = authority.issue("a.test");
    let [leaf, issuer] = blocks(&identity.chain).try_into().unwrap();
    let [root, stranger] =
        [&authority, &Authority::default()].map(|it| fs::read_to_string(it.root_file()).unwrap());
    let [key, other_key] =
        [&identity, &authority.issue("b.test")].map(|it| fs::read_to_string(&it.key).unwrap());
    let path = authority.path("combined.pem");
    for (contents, words) in [
        (format!("{leaf}{issuer}{other_key}").into_bytes(), "does not match the certificate"),
        (format!("{issuer}{leaf}{key}").into(), "out of order: the key's certificate is number 2"),
        (format!("{leaf}{root}{issuer}{key}").into(), "out of order: certificate 2 stands before"),
        (format!("{leaf}{stranger}{key}").into(), "certificate 2 signed none of the others"),
        (format!("{leaf}{issuer}").into(), "has no private key; set `key`"),
        (key.clone().into(), "has no certificate"),
        (format!("{key}{}", &leaf[..200]).into(), "cut short"),
        (
            format!("{leaf}{}", key.replace("PRIVATE", "ENCRYPTED PRIVATE")).into(),
            "has a passphrase",
        ),
        (
            leaf.replace("CERTIFICATE", "CERTIFICATE REQUEST").into(),
            "is a request for a certificate",
        ),
        (identity.leaf(), "convert it to PEM"),
    ] {
        fs::write(&path, contents).unwrap();
        let complaint = site_with(&format!("certificate = {path:?}")).check().unwrap_err();
        assert!(complaint.contains(words) && complaint.contains("combined.pem"), "{complaint}");
    }
}

#[test]
fn a_host_that_no_certificate_covers_fails_the_check_but_keeps_no_other_site_down() {
    let authority = Authority::default();
    let wildcard = authority.issue("*.a.test").settings();
    let check =
        |hosts, settings: &str| SwitchConfig::tls().site(hosts, NO_ORIGIN).tables(settings).check();
    assert!(check("x.a.test *.a.test", &wildcard).is_ok());
    assert!(check("b.test", "tls = false").is_ok());
    for (host, settings) in [
        ("a.test", &*wildcard),
        ("x.y.a.test", &wildcard),
        ("*.b.a.test", &wildcard),
        ("b.test", ""),
    ] {
        let complaint = check(host, settings).unwrap_err();
        assert!(complaint.contains(&format!("no certificate covers {host}")), "{complaint}");
    }
    let switch = SwitchConfig::tls().site("a.test x.a.test", NO_ORIGIN).tables(&wildcard).start();
    assert!(switch.process.output().contains("no certificate covers a.test"));
    assert_eq!(authority.client().connect(switch.address, "x.a.test").get("/").status(), 502);
}

#[test]
fn a_certificate_near_its_end_is_warned_of_and_shown() {
    let authority = Authority::default();
    for (days, warning, row) in [
        (60, None, " in 59 d"),
        (5, Some("expires soon"), "SOON, in 4 d"),
        (-1, Some("has expired"), "EXPIRED"),
    ] {
        let config = site_with(&authority.issue_until("a.test", days).settings());
        let switch = config.start();
        for printed in [config.check().unwrap(), switch.process.output()] {
            assert_eq!(printed.contains("WARN the certificate"), warning.is_some(), "{printed}");
            assert!(printed.contains(warning.unwrap_or_default()), "{printed}");
        }
        assert_eq!(switch.metric("l5_certificate_expiring"), f64::from(warning.is_some()));
        let left = switch.metric("l5_certificate_expiry_time_seconds")
            - switch.metric("l5_start_time_seconds");
        assert_eq!((left / 86_400.0).round(), f64::from(days));
        // A second must pass, or the days left would be whole.
        eventually("the status showed it", || switch.l5(&["status"]).unwrap().contains(row));
    }
}
