//! Any response's rules can be read, held, searched and removed, and a purge finds what a search does.
#![no_main]

use std::ops::ControlFlow;
use std::sync::Arc;

use l5_equivalence::{Audience, Client, Kind, Network, Page, Request, Rules};
use lbl5::url::{Authority, Url};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let mut lines = bytes.split(|&byte| byte == b'\n');
    let [rule, no_vary, query, cookies] = [(); 4].map(|()| lines.next().unwrap_or_default());
    let control = [b"equivalent_result=", rule].concat();
    let target = [b"/?", query].concat();
    let url = Url::new(Authority::parse(b"a.test").unwrap(), &target);
    let reading =
        Rules::read(url, [&*control].into_iter(), [no_vary].into_iter(), Audience::Stated);
    let client = Client::new(Some([192, 0, 2, 1].into()), [cookies].into_iter());
    let (Some(rules), Some(request)) = (reading.rules, Request::new(url, Some(client))) else {
        return;
    };
    let mut network = Network::default();
    let page = Arc::new(Page { rules: rules.into(), value: () });
    network.insert(&page);
    network.search(Kind::Equivalent, &request, |()| {
        assert!(!network.could_answer(&Request::new(url, None).unwrap()).is_empty());
        ControlFlow::Break(())
    });
    network.remove(&page);
    assert!(network.is_empty());
});
