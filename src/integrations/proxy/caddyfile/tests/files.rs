//! Snippets, imported files and the acl's lists.

use tempfile::TempDir;

use super::*;
use crate::integrations::proxy::acl::Verdict;

fn folder(files: &[(&str, &str)]) -> TempDir {
    let folder = TempDir::with_prefix("[odd] name").unwrap();
    for (name, text) in files {
        let path = folder.path().join(name);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(path, lines(text)).unwrap();
    }
    folder
}

fn users(settings: &Settings) -> String {
    let users = settings.credentials.iter().map(|secret| &*secret.0);
    users.collect::<Vec<_>>().join(" ")
}

#[test]
fn a_snippet_takes_arguments_and_a_block() {
    let file = "(user) {; basic_auth {args[0]} x{args.1}{args[0]}; }; \
        (proxy) {; forward_proxy {; import user {args[0]} 1; ports {args[1:]}; {block}; }; }; \
        (only) {; @m remote_ip {blocks.from}; route @m {; {blocks.run}; }; }; \
        :80 {; import only {; from ::1; run {; import proxy a 80 81 {; import user b 2; }; }; }; }";
    let settings = settings(lines(file));
    assert_eq!(users(&settings), "a:x1a b:x2b");
    assert_eq!(settings.ports, Some(vec![80, 81]));
    assert_eq!(settings.clients.to_string(), "::1");
    let too_few = "(user) {; basic_auth a {args[1]}; }; forward_proxy {; import user hunter2; }";
    assert_refused(too_few, 2, "the import on line 5");
    assert_refused("(a) {; }; (a) {; }; forward_proxy", 3, "already given");
}

#[test]
fn files_are_found_from_the_file_that_imports_them() {
    let folder = folder(&[
        (
            "sites/proxy",
            "(near) {; bind {args[0]}; }; :81 {; import near ::1; import ../block; }",
        ),
        (
            "block",
            "\u{feff}forward_proxy {; import users/*.txt; import none/*; }",
        ),
        ("users/b.txt", "basic_auth b 2"),
        ("users/a.txt", "basic_auth a 1"),
        ("users/.hidden.txt", "basic_auth hidden 3"),
        ("users/c.old", "basic_auth c 4"),
    ]);
    let parsed = read_in(folder.path(), "\nimport sites/*").unwrap();
    assert_eq!(users(&parsed.settings), "a:1 b:2");
    assert_eq!(
        parsed.settings.listen.addresses,
        ["[::1]:81".parse().unwrap()]
    );
    let notes = parsed.notes.sentences().join("\n");
    assert!(notes.contains("proxy, line 2): applied bind"), "{notes}");
    assert!(
        notes.contains("line 3): ignored import, as no file"),
        "{notes}"
    );
}

#[test]
fn a_file_that_cannot_be_used_is_named_with_the_line_that_asks_for_it() {
    let folder = folder(&[
        ("guard", "log; crowdsec"),
        ("open", "route {"),
        ("itself", "import itself"),
        ("list", "a.test; password=hunter2"),
        ("sub/file", ""),
    ]);
    let large = std::fs::File::create(folder.path().join("large")).unwrap();
    large.set_len(1 << 30).unwrap();
    for (site, cause) in [
        (
            "import guard; forward_proxy",
            "guard, line 2): crowdsec may limit",
        ),
        (
            "import open; forward_proxy",
            "open, line 1): the { opened here",
        ),
        ("import itself; forward_proxy", "more than 8 deep"),
        ("import missing; forward_proxy", "cannot read"),
        ("import sub; forward_proxy", "not a regular file"),
        ("import large; forward_proxy", "limited to 2 MiB"),
        ("import */*; forward_proxy", "at most one *"),
        ("forward_proxy { acl { deny_file missing } }", "cannot read"),
        (
            "forward_proxy { acl { deny_file large } }",
            "limited to 16 MiB",
        ),
        (
            "forward_proxy { acl { deny_file list } }",
            "list, line 2): each line",
        ),
    ] {
        let error = read_in(folder.path(), lines(&format!(":80 {{; {site}; }}"))).unwrap_err();
        let message = error.to_string();
        assert!(message.contains(cause), "{site}: {message}");
        assert!(!message.contains("hunter2"), "{message}");
        assert_eq!(error.line(), 2, "{message}");
    }
}

#[test]
fn snippets_that_multiply_are_stopped_at_the_limit() {
    for first in ["log", "", "{block}"] {
        let mut file = format!("(s0) {{\n{first}\n}}\n");
        for level in 1..imports::DEEPEST_IMPORT {
            let imports = format!("import s{}\n", level - 1).repeat(100);
            file += &format!("(s{level}) {{\n{imports}}}\n");
        }
        let error = read(file + "forward_proxy\nimport s7").unwrap_err();
        assert!(error.to_string().contains("limited to 2 MiB"), "{error}");
    }
    let wider = format!("(s) {{\nimport s {}\n}}", "{args[:]} ".repeat(1_000));
    let error = read(wider + "\nforward_proxy\nimport s a").unwrap_err();
    assert!(error.to_string().contains("limited to 2 MiB"), "{error}");
}

#[test]
fn an_acl_reads_lists_as_people_save_them() {
    let folder = folder(&[
        (
            "deny",
            "\u{feff}# ads\r\n\r\n*.Ads.test \r\n1.0.0.0/8 # a range\r\n",
        ),
        ("allow", "10.0.0.1"),
    ]);
    let file = "forward_proxy {; acl {; denyfile deny; allow_file allow; }; }";
    let acl = read_in(folder.path(), lines(file)).unwrap().settings.acl;
    assert_eq!(acl.len(), 3);
    assert!(acl.denies_name("x.ads.test"));
    assert_eq!(acl.judge(None, ip("1.2.3.4")), Verdict::Denied);
    assert_eq!(acl.judge(None, ip("10.0.0.1")), Verdict::Exempt);
}
