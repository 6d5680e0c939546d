//! `banditpool discover`: lists and checks the targets of an SRV name, and chooses one.

use std::error::Error;
use std::io::{self, Write};
use std::net::SocketAddr;
use std::time::Duration;

use banditpool::Host;
use banditpool::discovery::{Discovery, DiscoveryError, Dns, Survey, Target};
use banditpool::driver::Tls;
use banditpool::health::{Health, HttpCheck};
use serde_json::{Value, json};

#[derive(clap::Args)]
pub struct Args {
    /// The SRV name, such as _db._tcp.example.com
    name: String,
    /// Ask this name server instead of the system's (may be repeated)
    #[arg(long, value_name = "IP:PORT")]
    nameserver: Vec<SocketAddr>,
    /// Print one JSON object instead of a table
    #[arg(long)]
    json: bool,
    /// Check with an HTTP GET of this path, expecting 2xx, instead of a TCP connect
    #[arg(long, value_name = "PATH")]
    http: Option<String>,
    /// Use TLS for --http, trusting the system's roots
    #[arg(long, requires = "http")]
    tls: bool,
    /// The longest to wait for the lookup [default: 5], and for each check [default: 2]
    #[arg(long, value_name = "SECONDS", value_parser = parse_seconds)]
    timeout: Option<Duration>,
}

fn parse_seconds(text: &str) -> Result<Duration, &'static str> {
    let seconds = text
        .parse()
        .ok()
        .filter(|seconds| (0.001..=3600.0).contains(seconds));
    seconds
        .map(Duration::from_secs_f64)
        .ok_or("give a number of seconds from 0.001 to 3600")
}

async fn survey(args: &Args) -> Result<Survey, DiscoveryError> {
    let servers = args.nameserver.iter().copied();
    let dns = servers.fold(Dns::srv_name(&args.name), Dns::name_server);
    let mut health = match args.http.as_deref().map(HttpCheck::get) {
        Some(check) if args.tls => Some(Health::new(check.tls(Tls::with_system_roots()?))),
        Some(check) => Some(Health::new(check)),
        None => dns.default_health(),
    };
    let mut discovery = Discovery::new(dns);
    if let Some(timeout) = args.timeout {
        discovery = discovery.lookup_timeout(timeout);
        health = health.map(|health| health.check_timeout(timeout));
    }
    discovery.survey(health).await
}

pub async fn run(args: Args) -> Result<(), Box<dyn Error>> {
    let survey = survey(&args).await;
    let chosen = survey
        .as_ref()
        .map_err(Clone::clone)
        .and_then(Survey::chosen);
    let warnings = survey.as_ref().map_or(&[][..], Survey::warnings);
    let mut targets: Vec<&Target> = survey.iter().flat_map(Survey::targets).collect();
    targets.sort_by_key(|&Target { host, .. }| (host.priority(), name(host), host.address()));

    let report = if args.json {
        format!("{:#}\n", as_json(&targets, warnings, &chosen))
    } else {
        for problem in warnings {
            eprintln!("banditpool: warning: {problem}");
        }
        as_table(&targets, chosen.as_ref().ok().copied())
    };
    match io::stdout().write_all(report.as_bytes()) {
        // A reader such as `head` may have all that it wants.
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(chosen.map(drop)?),
    }
}

fn name(host: &Host) -> &str {
    host.address().server_name().unwrap_or_default()
}

fn port(host: &Host) -> u16 {
    host.address().port().unwrap_or_default()
}

fn health(target: &Target) -> &'static str {
    match &target.check {
        Some(check) if check.passed() => "up",
        Some(_) => "down",
        None => "unchecked",
    }
}

fn check_ms(target: &Target) -> Option<f64> {
    Some(target.check.as_ref()?.time.as_micros() as f64 / 1e3)
}

fn check_error(target: &Target) -> Option<String> {
    Some(target.check.as_ref()?.error.as_ref()?.to_string())
}

fn as_json(
    targets: &[&Target],
    warnings: &[DiscoveryError],
    chosen: &Result<&Host, DiscoveryError>,
) -> Value {
    let describe = |host: &Host| {
        json!({
            "target": name(host),
            "port": port(host),
            "address": host.address().as_str(),
            "priority": host.priority(),
            "weight": host.weight(),
        })
    };
    let with_health = |target: &&Target| {
        let mut fields = describe(&target.host);
        fields["health"] = health(target).into();
        fields["check_ms"] = check_ms(target).into();
        fields["error"] = check_error(target).into();
        fields
    };
    json!({
        "targets": targets.iter().map(with_health).collect::<Value>(),
        "chosen": chosen.as_ref().ok().map(|host| describe(host)),
        "warnings": warnings.iter().map(ToString::to_string).collect::<Value>(),
        "error": chosen.as_ref().err().map(ToString::to_string),
    })
}

fn as_table(targets: &[&Target], chosen: Option<&Host>) -> String {
    const HEADINGS: [&str; 7] = [
        "TARGET", "PORT", "ADDRESS", "PRIORITY", "WEIGHT", "CHECK", "HEALTH",
    ];
    if targets.is_empty() {
        return String::new();
    }
    let row = |target: &&Target| {
        let host = &target.host;
        let why = check_error(target).map(|error| format!(": {error}"));
        [
            name(host).to_owned(),
            port(host).to_string(),
            host.address().host().unwrap_or_default().to_owned(),
            host.priority().to_string(),
            host.weight().to_string(),
            check_ms(target).map_or("-".to_owned(), |ms| format!("{ms:.1} ms")),
            format!("{}{}", health(target), why.unwrap_or_default()),
        ]
    };
    let mut rows = vec![HEADINGS.map(String::from)];
    rows.extend(targets.iter().map(row));
    let widths: [usize; HEADINGS.len()] =
        std::array::from_fn(|column| rows.iter().map(|row| row[column].len()).max().unwrap_or(0));
    let mut table = String::new();
    for row in &rows {
        let padded = row
            .iter()
            .zip(widths)
            .map(|(cell, width)| format!("{cell:width$}"));
        table += padded.collect::<Vec<_>>().join("  ").trim_end();
        table.push('\n');
    }
    if let Some(host) = chosen {
        table += &format!(
            "\nchosen: {}:{} ({})\n",
            name(host),
            port(host),
            host.address()
        );
    }
    table
}
