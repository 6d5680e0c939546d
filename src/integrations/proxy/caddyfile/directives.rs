//! What each directive of the `forwardproxy` block means.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use super::Context;
use super::encoding::decode;
use super::error::{CaddyfileError, Line, Mistake};
use super::files::{self, Budget};
use super::notes::Notes;
use super::tree::Directive;
use super::values::{ip, port, timeout};
use crate::integrations::proxy::acl::SUBJECTS;
use crate::integrations::proxy::policy::Policy;
use crate::integrations::proxy::settings::{DEFAULT_PAC_PATH, Settings, refused};

/// Each directive's name, and what it takes.
type Table = [(&'static str, &'static str)];

const PROXY: &Table = &[
    (
        "basicauth",
        "a user name and a password; quote one that is empty or has a space, or starts with #",
    ),
    ("ports", "one or more port numbers"),
    ("hosts", "one or more host names"),
    ("hide_ip", "no value"),
    ("hide_via", "no value"),
    ("probe_resistance", "at most one host name"),
    ("serve_pac", "at most one path"),
    ("response_timeout", "one number of seconds, or a duration"),
    ("dial_timeout", "one number of seconds, or a duration"),
    ("allow", "one or more IP addresses or ranges"),
    ("acl", "no value, only a { ... } block"),
    ("outgoing", "no value, only a { ... } block"),
];
const OUTGOING: &Table = &[
    ("ips", "one or more IP addresses"),
    ("policy", "the name of a policy"),
];
const ACL: &Table = &[
    ("allow", "one or more addresses, ranges or names, or all"),
    ("deny", "one or more addresses, ranges or names, or all"),
    ("allow_file", "the path of one file"),
    ("deny_file", "the path of one file"),
];
const REPEATABLE: [&str; 4] = ["basicauth", "allow", "ips", "acl"];
/// The plugin's settings for its own connections, which decide nothing about access.
const TUNING: &str = "max_idle_conns max_idle_conns_per_host disable_insecure_upstreams_check";

/// What `dial_timeout 0` means: longer than any system tries to connect.
const SYSTEM_DIAL_LIMIT: Duration = Duration::from_secs(600);
const LIST_MEBIBYTES: usize = 16;

fn find(table: &Table, directive: &Directive) -> Option<(&'static str, &'static str)> {
    table.iter().copied().find(|(name, _)| directive.is(name))
}

/// Refuses one of the proxy's directives, found outside its block.
pub(super) fn check_not_misplaced(
    directive: &Directive,
    settings: &Settings,
) -> Result<(), CaddyfileError> {
    match find(PROXY, directive) {
        // A site may have a basicauth of its own. With none inside, the proxy's was meant.
        Some(("basicauth", _)) if !settings.credentials.is_empty() => Ok(()),
        Some((name, _)) => Err(Mistake::Misplaced(name, "forwardproxy").at(&directive.line)),
        None => Ok(()),
    }
}

pub(super) fn apply(
    block: &Directive,
    settings: &mut Settings,
    context: &Context<'_>,
    notes: &mut Notes,
) -> Result<Option<Policy>, CaddyfileError> {
    let mut reader = Reader {
        settings,
        policy: None,
        first_lines: HashMap::new(),
        lists: Budget::new("the acl's files", LIST_MEBIBYTES),
        context,
        notes,
    };
    reader.read_block(block, "forwardproxy", PROXY)?;
    if let Some(line) = reader.first_lines.get("probe_resistance")
        && reader.settings.credentials.is_empty()
    {
        let checked = reader.settings.validate();
        checked.map_err(|error| Mistake::from(error).at(line))?;
    }
    Ok(reader.policy)
}

struct Reader<'a> {
    settings: &'a mut Settings,
    policy: Option<Policy>,
    first_lines: HashMap<&'static str, Line>,
    lists: Budget,
    context: &'a Context<'a>,
    notes: &'a mut Notes,
}

impl Reader<'_> {
    fn read_block(
        &mut self,
        parent: &Directive,
        block: &'static str,
        table: &Table,
    ) -> Result<(), CaddyfileError> {
        for directive in parent.children() {
            let at = |mistake: Mistake| mistake.at(&directive.line);
            if directive.is_any(TUNING) && directive.block.is_none() {
                (self.notes).ignored(directive, "it only tunes the plugin's own connections");
                continue;
            }
            let (name, takes) =
                find(table, directive).ok_or_else(|| at(unknown(directive, block, table)))?;
            if let Some(first) = self.first_lines.insert(name, directive.line.clone())
                && !REPEATABLE.contains(&name)
            {
                return Err(at(Mistake::Repeated { name, first }));
            }
            let values = self.context.arguments(directive)?;
            self.read(directive, &values, name, takes).map_err(at)?;
            if name == "acl" {
                let mut rules = directive.children().iter();
                rules.try_for_each(|rule| self.read_acl_rule(rule))?;
            } else if name == "outgoing" {
                self.read_block(directive, name, OUTGOING)?;
                if self.settings.source_addresses.is_empty() {
                    return Err(at(Mistake::NoIps));
                }
            }
        }
        Ok(())
    }

    fn read(
        &mut self,
        directive: &Directive,
        values: &[String],
        name: &'static str,
        takes: &'static str,
    ) -> Result<(), Mistake> {
        if directive.block.is_some() != matches!(name, "outgoing" | "acl") {
            return Err(Mistake::Usage { name, takes });
        }
        let values: Vec<&str> = values.iter().map(String::as_str).collect();
        // One variable may hold a whole list.
        let list: Vec<&str> = values.iter().flat_map(|v| v.split_whitespace()).collect();
        let settings = &mut *self.settings;
        match (name, values.as_slice()) {
            ("basicauth", [user, password]) => settings.add_credentials(user, password)?,
            ("ports", _) if !list.is_empty() => {
                settings.ports = Some(list.into_iter().map(port).collect::<Result<_, _>>()?);
            }
            ("hosts", _) if !list.is_empty() => {
                list.iter()
                    .try_for_each(|name| settings.add_own_host(name))?;
            }
            ("hide_ip", []) => settings.hide_ip = true,
            ("hide_via", []) => settings.hide_via = true,
            ("probe_resistance", []) => settings.probe_resistance = true,
            ("probe_resistance", [secret_name]) => {
                settings.probe_resistance = true;
                settings.set_secret_name(secret_name)?;
            }
            ("serve_pac", []) => settings.set_pac_path(DEFAULT_PAC_PATH)?,
            ("serve_pac", [path]) => settings.set_pac_path(path)?,
            ("response_timeout", [value]) => settings.response_timeout = timeout(name, value)?,
            ("dial_timeout", [value]) => {
                settings.dial_timeout = timeout(name, value)?.unwrap_or(SYSTEM_DIAL_LIMIT);
            }
            ("allow", _) if !list.is_empty() => {
                list.iter()
                    .try_for_each(|range| settings.add_allowed(range))?;
            }
            ("outgoing" | "acl", []) => {}
            ("ips", _) if !list.is_empty() => {
                list.iter()
                    .try_for_each(|text| settings.add_source_address(ip(text)?))?;
            }
            ("policy", [policy, arguments @ ..]) => {
                let policy = self.context.policies.make(policy, arguments)?;
                settings.policy_name.clone_from(&policy.name);
                self.policy = Some(policy);
            }
            _ => return Err(Mistake::Usage { name, takes }),
        }
        Ok(())
    }

    fn read_acl_rule(&mut self, rule: &Directive) -> Result<(), CaddyfileError> {
        let at = |mistake: Mistake| mistake.at(&rule.line);
        let (name, takes) = find(ACL, rule).ok_or_else(|| at(unknown(rule, "acl", ACL)))?;
        let allows = name.starts_with("allow");
        let acl = &mut self.settings.acl;
        if rule.block.is_some() {
            return Err(rule.misused(name, takes));
        }
        if !name.ends_with("_file") {
            let subjects = self.context.list(rule)?;
            if subjects.is_empty() {
                return Err(rule.misused(name, takes));
            }
            let added = subjects.iter().try_for_each(|s| acl.add(s, allows));
            return added.map_err(|error| at(error.into()));
        }

        let [path] = &self.context.arguments(rule)?[..] else {
            return Err(rule.misused(name, takes));
        };
        let path = files::locate(path, self.context.folder);
        let text = decode(&self.lists.read(&path).map_err(at)?);
        let file: Arc<str> = path.display().to_string().into();
        for (line, number) in text.lines().zip(1..) {
            let subject = line.split('#').next().unwrap_or(line);
            let subject = subject.trim_matches(super::tokens::is_space);
            if !subject.is_empty() && acl.add(subject, allows).is_err() {
                // The path may be wrong, and the file a secret.
                let error = refused("each line of a list", SUBJECTS, "other text");
                return Err(Mistake::from(error).at(&rule.line.of_file(&file, number)));
            }
        }
        Ok(())
    }
}

fn unknown(directive: &Directive, block: &'static str, table: &Table) -> Mistake {
    if directive.is("upstream") {
        return Mistake::Upstream;
    }
    for (table, block) in [
        (PROXY, "forwardproxy"),
        (OUTGOING, "outgoing"),
        (ACL, "acl"),
    ] {
        if let Some((name, _)) = find(table, directive) {
            return Mistake::Misplaced(name, block);
        }
    }
    let names: Vec<_> = table.iter().map(|(name, _)| *name).collect();
    let shown = directive.plain_name().map(|word| format!(" {word:?}"));
    Mistake::Unknown {
        shown: shown.unwrap_or_default(),
        block,
        known: names.join(", "),
    }
}
