//! The `banditpool` command.

mod discover;
mod forward_proxy;
mod notes;

use std::error::Error;
use std::process::ExitCode;

use clap::{Parser, Subcommand};

/// Tools built on the banditpool connection pool.
#[derive(Parser)]
#[command(name = "banditpool", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// List and check the targets of an SRV name, and choose one
    Discover(discover::Args),
    /// Run a forward proxy that chooses among outgoing addresses
    ForwardProxy(forward_proxy::Args),
}

#[tokio::main]
async fn main() -> ExitCode {
    let outcome: Result<(), Box<dyn Error>> = match Cli::parse().command {
        Command::Discover(args) => discover::run(args).await,
        Command::ForwardProxy(args) => forward_proxy::run(args).await,
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("banditpool: {error}");
            ExitCode::FAILURE
        }
    }
}
