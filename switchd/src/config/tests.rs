use super::*;

const LISTENER: &str = "[[listener]]\nlisten = \"127.0.0.1:80\"\nmode = \"forward\"\n";
const CACHE: &str = "[[cache]]\nname = \"a\"\nhttp = \"127.0.0.1:81\"\n";

fn complaint(text: &str) -> String {
    Config::parse(text, None).unwrap_err().to_string()
}

#[test]
fn the_manuals_examples_are_valid() {
    for page in [
        include_str!("../../../README.md"),
        include_str!("../../../docs/concepts/large-downloads.md"),
        include_str!("../../../docs/reference/config.md"),
        include_str!("../../../docs/reference/rules.md"),
        include_str!("../../../docs/guides/transparent.md"),
    ] {
        let mut examples = page.split("```toml\n").skip(1).peekable();
        assert!(examples.peek().is_some());
        for example in examples.filter_map(|rest| rest.split("```").next()) {
            let listener = if example.contains("[[listener]]") { "" } else { LISTENER };
            Config::parse(&format!("{example}\n{listener}"), None).unwrap();
        }
    }
}

#[test]
fn each_mistake_gets_its_line_and_its_remedy() {
    // Each case follows the listener's three lines and the cache's three.
    for (mistake, line, remedy) in [
        ("wieght = 2", 7, "unknown key `wieght`; the nearest is `weight`"),
        ("colour = 2", 7, "unknown key `colour`; choose from: name, http"),
        ("[[site]]\nssl = true", 8, "the nearest is `tls`"),
        ("[[site]]\norigins = \"http://a, http://b\"", 8, "as a list"),
        ("[[site]]\ncheck = true", 8, "in double quotes"),
        ("[[rule]]\naction = \"block\"", 8, "the nearest is `deny`"),
        ("[[rule]]\nset_response = \"A: b\"", 8, "in braces"),
        ("[[rule]]\nset_request.A = \"%[src]\"", 8, "{client}"),
        ("[[rule]]\naction = \"bypass\"\nslice = \"1 MiB\"", 9, "for cache rules"),
        ("[[rule]]\naction = \"cache\"\nslice = \"1m\"", 9, "1m is \"1 MiB\""),
        ("[[rule]]\naction = \"cache\"\nttl = \"365d\"", 9, "mode = \"parent\""),
        ("[[rule]]\naction = \"cache\"\nkey_host = \"games\"", 9, "list them in `host`"),
        (
            "[[rule]]\naction = \"cache\"\nkey_host = \"a\"\nhost = \"*cdn.com\"",
            9,
            "ending in a domain",
        ),
        ("[[rule]]\naction = \"cache\"\nkey_query = \"v=1\"", 9, "parameters' names"),
        ("[[rule]]\naction = \"cache\"\nkey_query = []\nclient = \"::1\"", 9, "remove `client`"),
        (
            "[[listener]]\nlisten = \"[::1]:1\"\nmode = \"parent\"\n[[rule]]\naction = \"cache\"\nclient = \"::1\"\n\
             [[rule]]\naction = \"cache\"\nttl = \"1d\"",
            14,
            "move this rule above",
        ),
        ("slice = \"1 MiB\"", 7, "belongs to a [[rule]]"),
        ("slices_itself = \"on\"", 7, "true or false"),
        ("[[rule]]\naction = \"cache\"\nkey_query = \"$arg_v\"", 9, "parameters' names"),
        (
            "[[rule]]\naction = \"cache\"\nkey_query = []\nhost = \".a.test\"",
            10,
            "begins with a dot",
        ),
        ("weight = 0", 7, "from 0.001"),
        ("weight = nan", 7, "from 0.001"),
        ("name = \"b\"", 7, "given twice"),
        ("icp = 127.0.0.1:3141", 7, "double quotes"),
        ("icp = “127.0.0.1:3141”", 7, "curly quotes"),
        ("icp = 3141", 7, "has no host"),
        ("icp = \"192.0.2.1:3141\"", 7, "set `key_file`"),
        ("reports = \"lb-l5\"", 5, "add `icp`"),
        ("[routing]\npolicy = \"lbl5\"", 8, "the nearest is `lb-l5`"),
        ("[limits]\nhead_timeout = 10", 8, "with its unit"),
        ("[limits]\nhead_timeout = \"9999999999y\"", 8, "\"30d\""),
        ("[limits]\nhead_size = \"lots\"", 8, "\"1 KiB\""),
        ("[limits]\npipes = -1", 8, "from 0 to"),
        ("[rule]\naction = \"bypass\"", 7, "double brackets"),
        ("[[rule]]\npath = \"/a\"", 7, "`action` is missing"),
        ("[[rule]]\naction = \"bypass\"\npath = \"admin\"", 9, "start a path with /"),
        ("[[rule]]\naction = \"bypass\"\nhost = []", 9, "list is empty"),
        ("[icp]\nkey_file = \"/nonexistent\"", 8, "cannot read /nonexistent"),
        ("[admin]\nlisten = \"127.0.0.1:80\"", 8, "its own port"),
        (CACHE, 8, "rename one"),
        ("workers = 2", 7, "top of the file"),
        ("check = \"/a b\"", 7, "write a path"),
        ("[[rule]]\naction = \"redirect\"", 8, "needs `to`"),
        ("[[rule]]\naction = \"redirect\"\nto = \"https\"", 9, "redirect for ever"),
        ("[[rule]]\naction = \"redirect\"\nto = \"/{pth}\"", 9, "nearest is `path`"),
        ("[[rule]]\naction = \"deny\"\nstatus = 200", 9, "one of 403, 404"),
        ("[[rule]]\naction = \"deny\"\nto = \"/\"", 9, "for redirect rules"),
        ("[[rule]]\naction = \"headers\"\nset_request.A = \"b\\r\\nC: d\"", 9, "one line"),
        (
            "[[rule]]\naction = \"headers\"\nset_response = { Content_Length = 1 }",
            9,
            "sets this header itself",
        ),
        ("[[rule]]\naction = \"pool\"\npool = \"api\"", 9, "unknown pool `api`"),
        ("[[rule]]\naction = \"rate-limit\"\nrate = 10", 9, "like \"10/s\""),
        ("[[rule]]\naction = \"rate-limit\"\nrate = \"1/d\"\nburst = 1000000", 9, "over a year"),
        ("[[site]]\nhosts = \"a.test\"", 7, "needs `origins`"),
        ("[[site]]\nhosts = \"a.test:443\"", 8, "no scheme, port or path"),
        ("[[site]]\nhosts = [\"a.test\", \"A.test\"]", 8, "listed twice"),
        ("[[site]]\nhosts = \"a.test\"\norigins = \"ftp://a\"", 9, "must begin with"),
        ("[[site]]\nhosts = \"a.test\"\norigins = \"127.0.0.1:80\"", 9, "the switch itself"),
        (
            "[[site]]\nhosts = \"a.test\"\norigins = \"a:1\"\norigin_ca = \"x\"",
            10,
            "for https:// origins",
        ),
        ("[[site]]\nhosts = \"*.a.test\"\nacme = true", 9, "for a wildcard"),
        (
            "[[listener]]\nlisten = \"[::1]:80\"\nmode = \"forward\"\ntls = true",
            10,
            "needs a `certificate`",
        ),
        ("[health]\nretry_budget = 10", 8, "100%"),
        ("[[cache]]\nname = \"b\"\nhttp = \"127.0.0.1:81\"", 9, "is two caches"),
        (
            "[[listener]]\nlisten = \"[::]:1\"\nmode = \"forward\"\nports = 80",
            10,
            "for redirect and tproxy",
        ),
        (
            "[[listener]]\nlisten = \"[::]:1\"\nmode = \"tproxy\"\ninterfaces = \"a; b\"",
            10,
            "`ip link`",
        ),
        ("[[cache]]\nname = \"b\"\nhttp = \"127.0.0.1:80\"", 9, "the switch itself"),
        ("[[listener]]\nlisten = \"[::1]:80\"\nmode = \"reverse\"", 7, "needs `origin"),
        (
            "[[listener]]\nlisten = \"[::1]:80\"\nmode = \"forward\"\norigin = \"a:1\"",
            10,
            "change `mode`",
        ),
        (
            "[[listener]]\nlisten = \"[::1]:80\"\nmode = \"forward\"\ncaches = \"A\"",
            10,
            "nearest is `a`",
        ),
        (
            "[[listener]]\nlisten = \"[::1]:80\"\nmode = \"forward\"\nallow = [\"10/8\"]",
            10,
            "10.0.0.0/8",
        ),
    ] {
        let message = complaint(&format!("{LISTENER}{CACHE}{mistake}"));
        assert!(
            message.contains(&format!("line {line}:")) && message.contains(remedy),
            "{message}"
        );
    }
    assert!(complaint("").contains("add a [[listener]]"));
}

#[test]
fn no_cut_of_a_config_causes_a_panic() {
    let text =
        format!("workers = 2 # é\r\n{LISTENER}allow = [\"::1\"]\n{CACHE}[limits]\npipes = 1\n");
    let valid = text.char_indices().filter(|(end, _)| Config::parse(&text[..*end], None).is_ok());
    assert!((1..text.len() / 2).contains(&valid.count()));
}

#[test]
fn only_a_reverse_listener_serves_the_public_by_default() {
    let reverse = "[[listener]]\nlisten = \"[::]:81\"\nmode = \"reverse\"\norigin = \"a:1\"\n";
    let config = Config::parse(&format!("{LISTENER}{reverse}"), None).unwrap();
    let serves = |ip: &str| {
        config.listeners.iter().map(|it| it.serves(ip.parse().unwrap())).collect::<Vec<_>>()
    };
    assert_eq!(serves("192.0.2.1"), [false, true]);
    assert_eq!(serves("10.0.0.1"), [true, true]);
}

#[test]
fn a_slice_that_a_cache_would_fetch_wastefully_gets_a_warning() {
    for (size, slices_itself, words) in
        [("1 MiB", false, "a whole file"), ("1MB", true, "its size"), ("1 MiB", true, "")]
    {
        let text = format!(
            "{LISTENER}{CACHE}slices_itself = {slices_itself}\n[[rule]]\naction = 'cache'\nslice = '{size}'"
        );
        let warnings = Config::parse(&text, None).unwrap().warnings().concat();
        assert!(warnings.contains(words) && warnings.is_empty() == words.is_empty(), "{warnings}");
    }
}
