use std::collections::BTreeSet;
use std::ops::ControlFlow;
use std::sync::Arc;

use fastrand::Rng;
use lbl5::url::Url;

use super::*;

fn read(control: &str, no_vary: &str) -> ParsedRules {
    let url = Url::parse(b"http://a.test/p?a=1&b=2&b=3").unwrap();
    Rules::read(
        url,
        control.lines().map(str::as_bytes),
        no_vary.lines().map(str::as_bytes),
        Audience::Stated,
    )
}

fn page<T>(rule: &str, value: T) -> Arc<Page<T>> {
    let ParsedRules { rules, flaws, .. } = read(&format!("equivalent_result='{rule}'"), "");
    assert_eq!(flaws, [], "{rule}");
    Arc::new(Page { rules: rules.unwrap().into(), value })
}

/// `asked` is the query, and after a space the cookies. The client is 192.0.2.7, `www.bbc.co.uk`.
fn search<T: Copy + Ord>(network: &Network<T>, asked: &str) -> (BTreeSet<T>, Search) {
    let (query, cookies) = asked.split_once(' ').unwrap_or((asked, ""));
    let url = format!("http://A.test/p?{query}");
    let mut found = BTreeSet::new();
    let mut client = Client::new("192.0.2.7".parse().ok(), [cookies.as_bytes()].into_iter());
    client.domain = Some("www.bbc.co.uk");
    let request = Request::new(Url::parse(url.as_bytes()).unwrap(), Some(client)).unwrap();
    let ending = network.search(Kind::Equivalent, &request, |&value| {
        found.insert(value);
        ControlFlow::Continue(())
    });
    (found, ending)
}

#[track_caller]
fn assert_matches(rules: Rules, satisfied: &[&str], not_satisfied: &[&str]) {
    let mut network = Network::default();
    network.insert(&Arc::new(Page { rules: rules.into(), value: () }));
    for (all, expected) in [(satisfied, 1), (not_satisfied, 0)] {
        all.iter()
            .for_each(|asked| assert_eq!(search(&network, asked).0.len(), expected, "{asked}"));
    }
}

#[test]
fn every_spelling_in_the_paper_is_read_and_the_likely_others() {
    let cases: &[(&str, &[&str], &[&str])] = &[
        (
            "'lat=[36,37]&&lon=[-115,-116]&&ht=[74,76]&&wd=[179,181]'",
            &[
                "lat=36.81818181&lon=-115.45454545&ht=75.0&wd=180.0",
                "wd=181&ht=74&lon=-116&lat=37&z",
            ],
            &[
                "lat=36&lon=-114.9&ht=75&wd=180",
                "lat=36&lon=-115&ht=75",
                "lat=3.6e1&lon=-115&ht=75&wd=180",
            ],
        ),
        (
            " 'zip=93111|zip=93106|zip=93117'",
            &["zip=93106", "zip=%39%33117"],
            &["zip=931060", "zip=9310", "zip=93106&zip=1"],
        ),
        ("'__domain=*.uk'", &[""], &[]),
        ("'_domain=*.bbc.UK|_domain=uk|_domain=bbc.*'", &[], &["", "_domain=uk"]),
        (
            "'map=USA&&lat=[34,37]&&lon=[-119,-117] ||map=USA&&city=foo'",
            &["map=USA&city=foo", "map=USA&lat=34&lon=-118"],
            &["city=foo&lat=34&lon=-118", "map=usa&city=foo"],
        ),
        ("'(a=1)&&(b=2|c=3)'", &["a=1&c=3"], &["c=3"]),
        ("'a=1 && colour=red|green | b=2'", &["a=1&colour=green", "b=2"], &["colour=green"]),
        (
            r"'id=^9\d{2,3}$&&q=(?i)a(b|c)+'",
            &["id=912&q=ABC"],
            &["id=91&q=ab", "id=912&q=xab", "id=912%0A&q=ab"],
        ),
        (r#"'q="a b|c&&d.+"'"#, &["q=a+b", "q=c%26%26d1"], &["q=a"]),
        ("'q=a.+b%2C'", &["q=a.%20b,"], &["q=axb,"]),
        ("'f=*%20x%2A.png'", &["f=a+x*.png"], &["f=a%2520x%252A.png", "f=a+xy.png"]),
        ("a=[1, -2.5]&&b=YQ==, max-age=1", &["a=0&b=YQ%3D%3D"], &["a=2&b=YQ%3D%3D"]),
        ("'q=%FF|e='", &["q=%ff", "e"], &["q=%fe", "e=1"]),
        (
            "'cookie:team=a+b&&cookie:age=[18,30]'",
            &[" age=20; team=a%2Bb"],
            &["team=a%2Bb&age=20", " age=20; team=a+b; team=c"],
        ),
        ("'_IP_address=192.0.2.7&&_ip_address=192.0.2.0/24&&_IP_address=192.*'", &[""], &[]),
        ("'_IP_address=192.0.2.70|_IP_address=10.0.0.0/8|_IP_address=19.*'", &[], &[""]),
        ("'x=[0,9]&&y=[10,19]'", &["9,10", "x=1&y=11"], &["10,9", "1,11,1"]),
        (
            "'a=[1,1]&&b=[1,1]&&c=[1,1]&&d=[1,1]&&e=[1,1]'",
            &["a=1&b=1&c=1&d=1&e=1"],
            &["a=1&b=1&c=1&d=1&e=2"],
        ),
        (r#""a=[1,2]&&b=\\d", max-age=1"#, &["a=1&b=7"], &["a=1&b=d"]),
        (
            "a=1|a=2, equivalent_result='a=3'\nEquivalent_Result='a=4', partial_result='a=5'",
            &["a=2", "a=3", "a=4"],
            &["a=5"],
        ),
    ];
    for (argument, satisfied, not_satisfied) in cases {
        let ParsedRules { rules, flaws, .. } = read(&format!("equivalent_result={argument}"), "");
        assert_eq!(flaws, [], "{argument}");
        assert_matches(rules.unwrap(), satisfied, not_satisfied);
    }
}

#[test]
fn a_flawed_rule_is_dropped_whole_and_says_why() {
    let products = ["(a=1|b=1)"; 20].join("&&");
    for (rule, flaw) in [
        ("", RuleError::Test),
        ("a=1|", RuleError::Test),
        ("a=1&&b", RuleError::Test),
        ("a=1&b=2", RuleError::Operator),
        ("a=1,b=2", RuleError::Operator),
        ("a==1", RuleError::Operator),
        ("a!=1", RuleError::Test),
        ("(a=1", RuleError::Parenthesis),
        ("a=1)", RuleError::Parenthesis),
        ("a=[1,inf]", RuleError::Range),
        ("a=[1,9007199254740993]", RuleError::Range),
        ("a=\"1", RuleError::Quote),
        ("a=O'Brien", RuleError::Quote),
        (r#"a="x)|(y""#, RuleError::Expression),
        (r"a=(x)\1", RuleError::Expression),
        ("_IP_address=here", RuleError::Address),
        ("a=(x{99}){99}", RuleError::TooLarge),
        (&products, RuleError::TooLarge),
        (&"(".repeat(50_000), RuleError::TooLarge),
        (&["a=x*"; 17].join("|"), RuleError::TooLarge),
    ] {
        let reading = read(&format!("equivalent_result='{rule}'"), "");
        assert!(reading.rules.is_none(), "{rule}");
        assert_eq!(reading.may_be_personal, flaw == RuleError::Address, "{rule}");
        assert_eq!(reading.flaws, [flaw], "{rule}");
    }
}

#[test]
fn a_quote_that_is_not_closed_hides_no_directive() {
    for line in
        ["equivalent_result='a=1, private", "equivalent_result='a=1, private, partial_result='b=1'"]
    {
        let mut directives = split_directives(line.as_bytes());
        assert!(directives.any(|it| matches!(it, Directive::Other(b" private"))), "{line}");
    }
}

#[test]
fn no_vary_search_is_read_as_old_and_new_drafts_have_it() {
    let cases: &[(&str, &[&str], &[&str])] = &[
        ("key-order", &["b=2&a=1&b=3", "%61=1&&b=2&b=3"], &["a=1&b=3&b=2", "a=1&b=2&b=3&c"]),
        ("params=(\"b\" \"c+d\")", &["a=1", "c%20d=1&a=1&b=9"], &["a=2", ""]),
        ("params=(\"c\")", &["a=1&b=2&b=3"], &["b=2&b=3&a=1"]),
        ("except=(\"a\");x=1, later=1", &["z&a=1"], &["a=2"]),
        ("params\nexcept=(\"a\")", &["z&a=1"], &["a=2"]),
        ("params", &["", "z"], &[]),
        ("except=()", &["", "z"], &[]),
    ];
    for (field, satisfied, not_satisfied) in cases {
        assert_matches(read("", field).rules.unwrap(), satisfied, not_satisfied);
    }
    for field in
        ["key-order=1", "params=(a)", "params=(\"a\"), except=(\"b\")", "except", "params=(\"a\""]
    {
        assert_eq!(read("", field).flaws, [RuleError::NoVarySearch], "{field}");
    }
    assert!(
        ["params=()", "key-order=?0", "params=?0"].iter().all(|it| read("", it).rules.is_none())
    );
}

#[test]
fn a_search_is_cut_short_and_a_crowded_place_takes_no_more() {
    for rule in ["a=(x*){20}y", "a=[1,2]"] {
        let mut network = Network::default();
        assert!((0..5000).any(|value| !network.insert(&page(rule, value))), "{rule}");
        let asked = if rule.contains('x') { "x".repeat(2000) } else { "1".into() };
        assert_eq!(search(&network, &format!("a={asked}")).1, Search::CutShort);
    }
}

/// A condition that the test can judge for itself, with none of the crate's code.
enum Model {
    Exact(usize, u8),
    Range(usize, u8, u8),
    EndsIn(usize, u8),
    And(Box<[Model; 2]>),
    Or(Box<[Model; 2]>),
}

const ARGUMENTS: [&str; 4] = ["a", "b", "c", "cookie:d"];
const VALUES: u8 = 24;

impl Model {
    fn draw(random: &mut Rng, depth: u8) -> Self {
        let argument = random.usize(..ARGUMENTS.len());
        let value = random.u8(..VALUES);
        let two = |random: &mut Rng| Box::new([(); 2].map(|()| Self::draw(random, depth - 1)));
        match random.u8(..if depth > 0 { 12 } else { 6 }) {
            0..2 => Self::Exact(argument, value),
            2..5 => Self::Range(argument, value, random.u8(..VALUES)),
            5 => Self::EndsIn(argument, value % 10),
            6..10 => Self::And(two(random)),
            _ => Self::Or(two(random)),
        }
    }

    fn text(&self) -> String {
        let within_and = |model: &Self| match model {
            Self::Or(_) => format!("({})", model.text()),
            _ => model.text(),
        };
        match self {
            Self::Exact(argument, value) => format!("{}={value}", ARGUMENTS[*argument]),
            Self::Range(argument, one, other) => {
                format!("{}=[{one},{other}]", ARGUMENTS[*argument])
            }
            Self::EndsIn(argument, digit) => format!(r"{}=\d?{digit}", ARGUMENTS[*argument]),
            Self::And(both) => both.each_ref().map(within_and).join("&&"),
            Self::Or(both) => both.each_ref().map(Self::text).join("|"),
        }
    }

    fn holds(&self, values: [Option<u8>; 4]) -> bool {
        match *self {
            Self::Exact(argument, value) => values[argument] == Some(value),
            Self::Range(argument, one, other) => {
                values[argument].is_some_and(|it| (one.min(other)..=one.max(other)).contains(&it))
            }
            Self::EndsIn(argument, digit) => values[argument].is_some_and(|it| it % 10 == digit),
            Self::And(ref both) => both.iter().all(|it| it.holds(values)),
            Self::Or(ref both) => both.iter().any(|it| it.holds(values)),
        }
    }
}

#[test]
fn the_network_finds_what_a_linear_matcher_does_while_pages_come_and_go() {
    let mut matches = 0;
    for seed in 0..12 {
        let mut random = Rng::with_seed(seed);
        let mut network = Network::default();
        let mut held = Vec::new();
        // Simple rules share few clusters, and so grow trees. Nested ones make many clusters.
        let (depth, most) = [(0, 250), (1, 120), (3, 10)][seed as usize % 3];
        for number in 0..1000 {
            let model = Model::draw(&mut random, depth);
            let page = page(&model.text(), number);
            if network.insert(&page) {
                held.push((model, page))
            } else {
                network.remove(&page)
            }
            if held.len() > most {
                network.remove(&held.swap_remove(random.usize(..held.len())).1);
            }

            let values = [(); 4].map(|()| Some(random.u8(..VALUES + 4)).filter(|&it| it < VALUES));
            let spell = |index: usize| {
                values[index].map(|it| format!("{}={it}", ["a", "b", "c", "d"][index]))
            };
            let query = (0..3).filter_map(spell).collect::<Vec<_>>().join("&");
            let satisfied = held.iter().filter(|(model, _)| model.holds(values));
            let expected: BTreeSet<u32> = satisfied.map(|(_, page)| page.value).collect();
            let asked = format!("{query} {}", spell(3).unwrap_or_default());
            assert_eq!(
                search(&network, &asked),
                (expected.clone(), Search::Finished),
                "seed {seed}: {asked}"
            );
            let url = format!("http://a.test/p?{query}");
            let purged = network
                .could_answer(&Request::new(Url::parse(url.as_bytes()).unwrap(), None).unwrap());
            assert!(expected.iter().all(|value| purged.contains(&value)), "seed {seed}: {asked}");
            matches += expected.len();
        }
        held.iter().for_each(|(_, page)| network.remove(page));
        assert!(network.is_empty());
    }
    assert!(matches > 100_000, "{matches}");
}
