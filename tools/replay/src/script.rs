//! A trace, as requests that the stand-in origin can answer.

use http::Method;
use l5_trace::{Object, Request, Trace};

use crate::{Options, content};

pub struct Script {
    paths: Vec<String>,
    requests: Vec<Request>,
}

impl Script {
    pub fn new(trace: Trace, options: &Options) -> Self {
        let path = |Object { name, size }| {
            let size = size.unwrap_or(options.default_size.as_u64());
            content::path(size.min(options.max_size.as_u64()), &name)
        };
        Self { paths: trace.objects.into_iter().map(path).collect(), requests: trace.requests }
    }

    pub fn len(&self) -> usize {
        self.requests.len()
    }

    pub fn objects(&self) -> usize {
        self.paths.len()
    }

    pub fn request(&self, index: usize) -> Option<(Method, &str)> {
        let &Request { object, head_only, .. } = self.requests.get(index)?;
        Some((if head_only { Method::HEAD } else { Method::GET }, &self.paths[object as usize]))
    }
}

#[cfg(test)]
mod tests {
    use clap::Parser;

    use super::*;

    #[test]
    fn a_path_is_the_size_and_the_escaped_name() {
        let objects = [(&b"/a?b=1"[..], Some(100)), (b"/b \"\xe9", None), (b"7", Some(1 << 40))];
        let trace = Trace {
            objects: objects.map(|(name, size)| Object { name: name.into(), size }).into(),
            ..Trace::default()
        };
        let script = Script::new(trace, &Options::parse_from(["replay", "-"]));
        assert_eq!(script.paths, ["/100//a?b=1", "/4096//b%20%22%E9", "/16777216/7"]);
    }
}
