//! Imports point one way. Each crate's `lib.rs` lists its layers in a table, top row first.

use std::collections::HashMap;
use std::fs;
use std::path::{Path, PathBuf};

use harness::in_repository;

/// Each top module's row in the table.
fn rows(lib: &str) -> HashMap<&str, usize> {
    let cells = lib.lines().filter_map(|line| line.strip_prefix("//! | `")?.split('|').next());
    let rows = cells.enumerate().flat_map(|(row, cell)| {
        cell.split(['`', ',', ' ']).filter(|name| !name.is_empty()).map(move |name| (name, row))
    });
    rows.collect()
}

fn files_under(path: &Path) -> Vec<PathBuf> {
    match fs::read_dir(path) {
        Ok(entries) => entries.flat_map(|entry| files_under(&entry.unwrap().path())).collect(),
        Err(_) => vec![path.into()],
    }
}

/// The first name of each path that begins at the crate's root. `depth` is how many `super`s lead there.
fn names_from_root(source: &str, depth: usize) -> Vec<String> {
    let code: Vec<&str> = source.lines().filter(|it| !it.trim_start().starts_with("//")).collect();
    let code = code.join("\n");
    // In an inline test module, one `super` leads only to the file itself.
    let (file, tests) = code.split_once("\nmod tests {").unwrap_or((&code, ""));
    let code = [(file, depth), (tests, depth + 1)]
        .map(|(code, depth)| code.replace(&"super::".repeat(depth), "crate::"))
        .concat();
    let is_in_name = |letter: char| letter.is_alphanumeric() || letter == '_';
    let first_name =
        |path: &str| path.trim_start().chars().take_while(|&it| is_in_name(it)).collect();
    let names = code.split("crate::").skip(1).flat_map(|rest| match rest.strip_prefix('{') {
        Some(group) => members(group).into_iter().map(first_name).collect(),
        None => vec![first_name(rest)],
    });
    names.filter(|name: &String| !name.is_empty()).collect()
}

/// The members of a `use` group, whose opening brace has been taken off.
fn members(group: &str) -> Vec<&str> {
    let mut members = vec![group];
    let mut depth = 0;
    for (at, letter) in group.char_indices() {
        match letter {
            '{' => depth += 1,
            '}' if depth == 0 => break,
            '}' => depth -= 1,
            ',' if depth == 0 => members.push(&group[at + 1..]),
            _ => {}
        }
    }
    members
}

/// What the file at `path`, under `src`, imports that is not below it.
fn upward_imports(rows: &HashMap<&str, usize>, path: &Path, source: &str) -> Vec<String> {
    let module = path.with_extension("");
    let own = module.iter().next().unwrap().to_str().unwrap();
    let own_row = rows.get(own).unwrap_or_else(|| panic!("{own} is not in the table of layers"));
    let depth = module.iter().filter(|part| *part != "mod").count();
    let is_allowed = |name: &str| name == own || rows.get(name).is_some_and(|row| row > own_row);
    names_from_root(source, depth).into_iter().filter(|name| !is_allowed(name)).collect()
}

#[test]
fn the_switch_and_the_cache_import_only_from_lower_layers() {
    let mut faults = Vec::new();
    for src in ["switchd/src", "tools/cache/src"].map(in_repository) {
        let lib = fs::read_to_string(src.join("lib.rs")).unwrap();
        let rows = rows(&lib);
        for file in
            files_under(&src).iter().filter(|it| it.extension().is_some_and(|it| it == "rs"))
        {
            let path = file.strip_prefix(&src).unwrap();
            if path != Path::new("lib.rs") && path != Path::new("main.rs") {
                let imports = upward_imports(&rows, path, &fs::read_to_string(file).unwrap());
                faults.extend(
                    imports.iter().map(|name| format!("{} imports {name}", file.display())),
                );
            }
        }
    }
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}

#[test]
fn an_upward_import_is_found_however_it_is_written() {
    let rows = rows("//! | `top` | |\n//! | `own`, `peer` | |\n//! | `low` | |");
    for (source, expected) in [
        ("use crate::low::A; use crate::own::B; use super::C;", None),
        ("use crate::top::A;", Some("top")),
        ("use crate::{low::{A, B}, peer};", Some("peer")),
        ("fn f() { super::super::top::g() }", Some("top")),
        ("use crate::Reexported;", Some("Reexported")),
    ] {
        let found = upward_imports(&rows, Path::new("own/file.rs"), source);
        assert_eq!(found, Vec::from_iter(expected), "{source}");
    }
}

#[test]
fn the_switch_depends_on_nothing_under_tools() {
    let workspace = fs::read_to_string(in_repository("Cargo.toml")).unwrap();
    let tools = workspace.lines().filter(|line| line.contains("path = \"tools/"));
    let tools: Vec<&str> = tools.filter_map(|line| line.split(' ').next()).collect();
    assert!(tools.contains(&"l5-cache"));
    for manifest in ["switchd/Cargo.toml", "switchd/host/Cargo.toml", "src/equivalence/Cargo.toml"]
    {
        let text = fs::read_to_string(in_repository(manifest)).unwrap();
        let is_tool = |line: &&str| {
            line.contains("tools/") || tools.contains(&line.split(['.', ' ']).next().unwrap())
        };
        assert_eq!(text.lines().find(is_tool), None, "{manifest}");
    }
}
