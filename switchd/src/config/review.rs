//! What a valid config has that may not be what was meant.

use std::collections::BTreeSet;

use super::file::Challenge;
use super::{Action, Cache, Certificate, Config, Mode, Rule, SiteTls};

impl Config {
    /// The certificates that come from files.
    pub(crate) fn certificates(&self) -> impl Iterator<Item = &Certificate> {
        let of_sites = self.sites.iter().filter_map(|site| match &site.tls {
            SiteTls::File(certificate) => Some(&**certificate),
            _ => None,
        });
        let tls = self.listeners.iter().filter_map(|listener| listener.tls.as_ref());
        let mut seen = BTreeSet::new();
        let all = of_sites.chain(tls.filter_map(|tls| tls.certificate.as_deref()));
        all.filter(move |certificate| seen.insert(&certificate.name))
    }

    /// What would make some client refuse a certificate. `--check` fails for these, but a switch
    /// starts with them, so that one bad renewal does not keep every site down.
    pub(crate) fn certificate_flaws(&self) -> BTreeSet<String> {
        let mut flaws: BTreeSet<_> = self.certificates().filter_map(|it| it.flaw.clone()).collect();
        let listeners = self.listeners.iter().filter(|it| matches!(it.mode, Mode::Reverse { .. }));
        for tls in listeners.filter_map(|listener| listener.tls.as_ref()) {
            for site in self.sites.iter() {
                let certificate = match &site.tls {
                    SiteTls::Off | SiteTls::Acme => continue,
                    SiteTls::File(certificate) => Some(certificate),
                    SiteTls::Listener => tls.certificate.as_ref(),
                };
                let is_covered =
                    |host: &String| certificate.is_some_and(|it| host == "*" || it.covers(host));
                for host in site.hosts.iter().filter(|host| !is_covered(host)) {
                    let found = certificate
                        .map(|it| format!(" ({} is for {})", it.name, it.hosts_in_words()));
                    flaws.insert(format!(
                        "no certificate covers {host}{}; give its site a `certificate` that does, \
                         `acme = true` or `tls = false`",
                        found.unwrap_or_default()
                    ));
                }
            }
        }
        flaws
    }

    fn slice_warning(&self) -> Option<String> {
        let size = |rule: &Rule| match &rule.action {
            Action::Cache(Some(key_rule)) => Some(key_rule.slicing?.size()),
            _ => None,
        };
        let sizes = BTreeSet::from_iter(self.rules.iter().filter_map(size));
        let is_odd = sizes.len() > 1 || sizes.first()? % 1024 != 0;
        self.caches.iter().find_map(|Cache { name, slices_itself, .. }| match slices_itself {
            true if is_odd => Some(format!(
                "cache {name} cuts files by itself, so every rule's `slice` must be its size; nginx's 1m is \"1 MiB\""
            )),
            false if !self.has_parent => Some(format!(
                "a rule has `slice`, and cache {name} may fetch a whole file for each slice; make a listener \
                 with `mode = \"parent\"` its origin, or set `slices_itself = true` if it has nginx's `slice`"
            )),
            _ => None,
        })
    }

    pub(crate) fn warnings(&self) -> Vec<String> {
        let mut warnings = Vec::new();
        for listener in &self.listeners {
            let Mode::Reverse { origin: Some(_), host: None, hosts } = &listener.mode else {
                continue;
            };
            let mut caches = self.caches.iter().enumerate();
            let shared = caches
                .find(|(index, it)| it.has_many_origins && !listener.excluded.contains(*index));
            if let Some((_, Cache { name, .. })) = shared.filter(|_| hosts.is_empty()) {
                warnings.push(format!(
                    "the listener on {} does not use cache {name}, which also serves a listener with \
                     another origin; keep them apart with `caches`, or list its sites in `hosts`",
                    listener.listen
                ));
            }
        }
        if !self.sites.is_empty() && !self.caches.is_empty() && !self.has_parent {
            warnings.push(
                "there is no listener with `mode = \"parent\"`, so each cache must reach every site's \
                 origins by itself"
                    .into(),
            );
        }
        warnings.extend(self.slice_warning());
        let has_reverse = |has_tls| {
            let mut listeners = self.listeners.iter();
            listeners
                .any(|it| matches!(it.mode, Mode::Reverse { .. }) && it.tls.is_some() == has_tls)
        };
        let wants_tls = |tls: &SiteTls| matches!(tls, SiteTls::File(_) | SiteTls::Acme);
        if self.sites.iter().any(|site| wants_tls(&site.tls)) && !has_reverse(true) {
            warnings.push("a site has a certificate, but no listener has `tls = true`".into());
        }
        if self.acme.as_ref().is_some_and(|it| it.challenge == Challenge::Http01)
            && !has_reverse(false)
        {
            warnings
                .push("the challenge `http-01` needs a listener without TLS, for port 80".into());
        }
        warnings
    }
}
