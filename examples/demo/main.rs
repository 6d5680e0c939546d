//! Watch a service steer around a slow host and a dead one, and then ride out an overload.
//!
//! ```text
//! cargo run --release --example demo [-- --statsd 127.0.0.1:8125]
//! ```
//!
//! Four TCP servers run on loopback. Two services send them the same traffic at the same
//! time, one with the default selecter and one with round robin, so both meet the same faults.
//! With `--features status-page` it also serves a status page, and prints its address.

mod load;
mod overload;
mod screen;
mod server;

use std::error::Error;
use std::process::ExitCode;
use std::time::Duration;

use banditpool::select::RoundRobin;
use banditpool::{NetDriver, Service};
use tokio::time::{Instant, sleep_until};

use load::Load;
use screen::Screen;
use server::{Mood, Server};

const USAGE: &str = "usage: demo [--statsd HOST:PORT]";
const NAMES: [&str; 4] = ["a", "b", "c", "d"];
const FRAME: Duration = Duration::from_millis(250);

/// A stretch of the run, in which each server keeps one mood.
struct Phase {
    title: &'static str,
    seconds: u32,
    moods: [Mood; NAMES.len()],
}

const PHASES: [Phase; 4] = {
    use Mood::{Dead, Slow, Well};
    [
        Phase {
            title: "all four are well",
            seconds: 2,
            moods: [Well, Well, Well, Well],
        },
        Phase {
            title: "b is slow",
            seconds: 3,
            moods: [Well, Slow, Well, Well],
        },
        Phase {
            title: "b is slow, c is killed",
            seconds: 3,
            moods: [Well, Slow, Dead, Well],
        },
        Phase {
            title: "both are revived",
            seconds: 7,
            moods: [Well, Well, Well, Well],
        },
    ]
};

#[derive(Default)]
struct Options {
    statsd: Option<String>,
}

impl Options {
    /// `None` when help is asked for.
    fn parse(mut args: impl Iterator<Item = String>) -> Result<Option<Self>, String> {
        let mut options = Self::default();
        while let Some(flag) = args.next() {
            let mut value = || {
                args.next()
                    .ok_or(format!("{flag} needs an address\n{USAGE}"))
            };
            match flag.as_str() {
                "--statsd" => options.statsd = Some(value()?),
                "--help" | "-h" => return Ok(None),
                _ => return Err(format!("unknown argument {flag:?}\n{USAGE}")),
            }
        }
        Ok(Some(options))
    }
}

#[tokio::main]
async fn main() -> ExitCode {
    match run().await {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("demo: {error}");
            ExitCode::FAILURE
        }
    }
}

async fn run() -> Result<(), Box<dyn Error>> {
    let Some(options) = Options::parse(std::env::args().skip(1))? else {
        println!("{USAGE}");
        return Ok(());
    };
    let servers = NAMES.iter().map(|_| Server::start());
    let mut servers = servers.collect::<Result<Vec<_>, _>>()?;

    let builder = |name| {
        let driver = NetDriver::tcp().read_timeout(Duration::from_secs(1));
        let builder = Service::builder(name, driver).hosts(servers.iter().map(Server::address));
        match &options.statsd {
            Some(collector) => builder.statsd(collector.as_str()),
            None => builder,
        }
    };
    let adaptive = builder("adaptive").build()?;
    let round_robin = builder("round_robin").selecter(RoundRobin::new()).build()?;
    adaptive.ready().await?;
    round_robin.ready().await?;

    #[cfg(feature = "status-page")]
    let _page_server = {
        let page = banditpool::telemetry::StatusPage::new();
        page.watch(&adaptive).watch(&round_robin);
        let server = page.serve("127.0.0.1:0").await?;
        println!("Status page: http://{}/\n", server.local_addr());
        server
    };

    let mut screen = Screen::open()?;
    let loads = [Load::start(adaptive), Load::start(round_robin)];
    let began = Instant::now();
    let mut frames = 0;
    for phase in &PHASES {
        for (server, mood) in servers.iter_mut().zip(phase.moods) {
            server.set(mood).await?;
        }
        for _ in 0..phase.seconds * (1_000 / FRAME.as_millis() as u32) {
            frames += 1;
            sleep_until(began + FRAME * frames).await;
            screen.draw(FRAME * frames, phase, &loads)?;
        }
        screen.keep()?;
    }

    let [adaptive, round_robin] = loads;
    let (adaptive, round_robin) = tokio::join!(adaptive.finish(), round_robin.finish());
    screen.summarize(&[adaptive, round_robin])?;
    overload::show(&mut servers).await
}
