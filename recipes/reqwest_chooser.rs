//! reqwest keeps its own connections, and a `Chooser` tells it which host to ask.
//!
//! ```sh
//! cargo run -p system-tests --example reqwest_chooser -- 127.0.0.1:8001 127.0.0.1:8002
//! ```

use std::error::Error;
use std::time::Duration;

use banditpool::{Chooser, Fault, Score};
use reqwest::Client;

async fn get(client: &Client, chooser: &Chooser, path: &str) -> Result<String, Box<dyn Error>> {
    let pick = chooser.get()?;
    let url = format!("http://{}{path}", pick.address());
    let response = client.get(url).send().await;
    let body = async { response?.error_for_status()?.text().await }.await;
    match body.as_ref().map_err(reqwest::Error::status) {
        Ok(_) => pick.mark(None, Score::UP),
        Err(Some(status)) if status.is_client_error() => {
            pick.mark(Some(Fault::Request), Score::DOWN)
        }
        Err(Some(_)) => pick.mark(Some(Fault::Temporary), Score::DOWN),
        Err(None) => pick.mark(Some(Fault::Fatal), Score::DOWN),
    }
    Ok(body?)
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error>> {
    let hosts = std::env::args().skip(1);
    let chooser = Chooser::builder("api").hosts(hosts).build()?;
    // The chooser learns of a hung host only if requests have a deadline.
    let client = Client::builder().timeout(Duration::from_secs(10));
    let client = client.no_proxy().build()?;

    let mut answered = 0;
    for _ in 0..100 {
        match get(&client, &chooser, "/").await {
            Ok(_) => answered += 1,
            Err(error) => eprintln!("{error}"),
        }
    }
    println!("{answered} of 100 requests were answered");
    Ok(())
}
