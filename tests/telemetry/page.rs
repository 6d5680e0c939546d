//! The status page's JSON and its manners as a server. A browser tests the rest.

use std::time::Duration;

use banditpool::health::Health;
use banditpool::telemetry::StatusPage;
use banditpool::{Address, Ejection, Score, Service};
use http::{Request, StatusCode};
use http_body_util::BodyExt;
use serde_json::{Value, json};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tower_service::Service as _;

use crate::support::*;

pub async fn ask(page: &StatusPage, method: &str, uri: &str) -> (StatusCode, String) {
    let request = Request::builder().method(method).uri(uri).body(()).unwrap();
    let response = page.clone().call(request).await.unwrap();
    let status = response.status();
    let body = response.into_body().collect().await.unwrap().to_bytes();
    (status, String::from_utf8(body.to_vec()).unwrap())
}

pub async fn services(page: &StatusPage, more: &str) -> Vec<Value> {
    let (_, body) = ask(page, "GET", &format!("/any/path?format=json{more}")).await;
    let report: Value = serde_json::from_str(&body).unwrap();
    report["services"].as_array().unwrap().clone()
}

fn column(service: &Value, key: &str) -> Value {
    let hosts = service["hosts"].as_array().unwrap();
    hosts.iter().map(|host| host[key].clone()).collect()
}

pub fn watched(service: &Service<Fake>) -> StatusPage {
    StatusPage::new().watch(service).clone()
}

#[tokio::test(start_paused = true)]
async fn sick_hosts_come_first_each_with_its_reason() {
    let hosts = ["ok:1", "fine:1", "far:1", "flaky:1", "bad:1", "dead:1"];
    let ejection = Ejection::new().duration(Duration::from_secs(20));
    let service = builder(&hosts).ejection(ejection).build().unwrap();
    service.driver().refuse("dead:1");
    let page = watched(&service);
    for (host, millis) in [("ok:1", 4), ("fine:1", 4), ("far:1", 80), ("flaky:1", 4)] {
        for _ in 0..3 {
            let conn = conn_to(&service, host).await;
            wait(millis).await;
            conn.release(None, Score::UP);
        }
    }
    fail_on(&service, "flaky:1", 1).await;
    fail_on(&service, "bad:1", 7).await;
    wait(2_000).await;

    let report = &services(&page, "").await[0];
    let order = ["bad:1", "dead:1", "flaky:1", "ok:1", "fine:1", "far:1"];
    assert_eq!(column(report, "address"), json!(order));
    let states = ["ejected", "unreachable", "up", "up", "up", "up"];
    assert_eq!(column(report, "state"), json!(states));
    let shares = json!([0.35, 0.0, 0.2, 0.15, 0.15, 0.15]);
    assert_eq!(column(report, "share"), shares);
    let reasons = column(report, "reason");
    let words = ["5 failures in a row", "refused", "25% of recent"];
    for (reason, words) in reasons.as_array().unwrap().iter().zip(words) {
        assert!(reason.as_str().unwrap().contains(words), "{reason}");
    }
    assert_eq!(reasons[5], Value::Null);
    let counts = json!({"up": 4, "ailing": 1, "out": 2, "spare": 0, "drained": 0, "other_role": 0, "second_primaries": 0});
    assert_eq!(report["counts"], counts);
    assert_eq!(report["requests_per_second"], 10.0);
    assert_eq!(report["failure_share"], 0.4);
    assert_eq!(report["events"][0]["kind"], "ejected");
    assert_eq!(report["events"][1]["address"], "dead:1");
}

#[tokio::test(start_paused = true)]
async fn a_host_shows_its_name_and_its_checks_and_ails_before_they_take_it_down() {
    let sick_from = tokio::time::Instant::now() + Duration::from_secs(1);
    let check = move |address: Address| async move {
        wait(8).await;
        let is_well = address.as_str() == "a:1" || tokio::time::Instant::now() < sick_from;
        is_well.then_some(()).ok_or("replication is behind")
    };
    let named = "127.0.0.2:1"
        .parse::<Address>()
        .unwrap()
        .with_server_name("db-2.test");
    let service = builder(&["a:1"])
        .health(Health::new(check))
        .build()
        .unwrap();
    service.add(named).unwrap();
    let page = watched(&service);
    assert_eq!(
        column(&services(&page, "").await[0], "health"),
        json!([null, null])
    );
    wait(6_000).await;

    let report = &services(&page, "").await[0];
    assert_eq!(column(report, "server_name"), json!(["db-2.test", null]));
    assert_eq!(column(report, "state"), json!(["up", "up"]));
    assert_eq!(
        column(report, "reason"),
        json!(["failed its last health check", null])
    );
    let health = json!({"is_up": true, "passed": [true, false], "mean_time_seconds": 0.008, "last_error": "replication is behind"});
    assert_eq!(report["hosts"][0]["health"], health);
    assert_eq!(services(&page, "&find=DB-2").await[0]["matches"], 1);
}

#[tokio::test(start_paused = true)]
async fn history_and_events_are_bounded_and_errors_age() {
    let service = builder(&["a:1"]).build().unwrap();
    use_once(&service).await;
    let page = watched(&service);
    service.set_hosts(many_hosts(200)).unwrap();
    service.set_hosts(["b:1"]).unwrap();
    let error = std::io::Error::other("boom");
    (service.get_conn().await.unwrap()).release(Some(&error), Score::DOWN);
    wait(4_000).await;
    let host = &services(&page, "").await[0]["hosts"][0];
    assert_eq!(host["history"]["share"], json!([1.0, null]));
    assert_eq!(host["history"]["score"], json!([0.0, 0.0]));

    wait(300_000).await;
    let report = &services(&page, "").await[0];
    let host = &report["hosts"][0];
    assert_eq!(host["history"]["state"], json!(vec!["up"; 90]));
    assert_eq!(host["last_error"]["text"], "boom");
    let age = host["last_error"]["age_seconds"].as_f64().unwrap();
    assert_eq!(age.round(), 302.0);
    assert_eq!(report["events"].as_array().unwrap().len(), 50);
}

#[tokio::test(start_paused = true)]
async fn any_of_thousands_of_hosts_can_be_found() {
    let service = builder(&["[::1]:80"]).prespawn_conns(0).build().unwrap();
    many_hosts(2_500).for_each(|host| service.add(host).unwrap());
    let page = watched(&service);
    wait(2_001).await;
    for (query, matches, listed) in [
        ("", 2_501, 1_000),
        ("&limit=25", 2_501, 25),
        ("&find=H249", 11, 11),
        ("&find=%5B%3A%3A1", 1, 1),
        ("&find=ejected", 0, 0),
        ("&find=%ff%", 0, 0),
    ] {
        let report = &services(&page, query).await[0];
        assert_eq!(report["matches"], matches, "{query}");
        assert_eq!(report["hosts"].as_array().unwrap().len(), listed, "{query}");
    }
    let uncharted = &services(&page, "&find=h2499").await[0]["hosts"][0];
    assert_eq!(uncharted["history"]["state"], json!([]));
}

#[tokio::test(start_paused = true)]
async fn a_page_keeps_neither_services_nor_tasks_alive() {
    let tasks = || {
        tokio::runtime::Handle::current()
            .metrics()
            .num_alive_tasks()
    };
    let [closed, dropped, kept] = [(); 3].map(|()| builder(&["a:1"]).build().unwrap());
    let page = StatusPage::new();
    page.watch(&closed).watch(&dropped).watch(&kept);
    assert_eq!(services(&page, "").await.len(), 3);
    closed.close().await;
    drop(dropped);
    wait(10).await;
    assert_eq!(services(&page, "").await.len(), 1);
    assert_eq!(format!("{page:?}"), "StatusPage { services: 1 }");

    let with_page = tasks();
    drop(page);
    wait(2_000).await;
    assert_eq!(tasks(), with_page - 1);
}

#[tokio::test(start_paused = true)]
async fn writes_and_bad_queries_are_refused_with_the_cause() {
    let page = StatusPage::new();
    for (method, uri, status, words) in [
        ("POST", "/", 405, "read-only"),
        ("DELETE", "/?format=json", 405, "read-only"),
        ("GET", "/?format=xml", 400, "format must be json"),
        ("GET", "/?limit=-1", 400, "from 0 to 1000"),
        ("GET", "/?limit=1001", 400, "from 0 to 1000"),
        ("GET", "/?token=x&&=", 200, "<!doctype html>"),
    ] {
        let (answered, body) = ask(&page, method, uri).await;
        assert_eq!(answered, status, "{uri}");
        assert!(body.contains(words), "{body}");
    }
}

#[tokio::test]
async fn the_server_outlasts_silent_and_rude_clients_and_stops_when_dropped() {
    let page = StatusPage::new();
    let server = page.serve("127.0.0.1:0").await.unwrap();
    let address = server.local_addr();
    let taken = page.serve(address).await.unwrap_err();
    assert_eq!(taken.kind(), std::io::ErrorKind::AddrInUse);
    let exchange = async |request: &str| {
        let mut stream = TcpStream::connect(address).await.unwrap();
        stream.write_all(request.as_bytes()).await.unwrap();
        let mut reply = String::new();
        stream.read_to_string(&mut reply).await.unwrap();
        reply
    };

    let mut silent = TcpStream::connect(address).await.unwrap();
    assert!(exchange("\0\r\n\r\n").await.starts_with("HTTP/1.1 400"));
    tokio::time::pause();
    tokio::time::advance(Duration::from_secs(11)).await;
    tokio::time::resume();
    assert_eq!(silent.read(&mut [0]).await.unwrap(), 0);

    let mut lingering = TcpStream::connect(address).await.unwrap();
    let reply = exchange("GET /?format=json HTTP/1.1\r\nhost: x\r\n\r\n").await;
    assert!(reply.contains(r#""services":[]"#), "{reply}");
    drop(server);
    assert_eq!(lingering.read(&mut [0]).await.unwrap(), 0);
    assert!(TcpStream::connect(address).await.is_err());
}
