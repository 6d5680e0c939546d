//! The status page in Chromium.

use std::io;

use banditpool::driver::FnDriver;
use banditpool::telemetry::{StatusPage, StatusServer};
use banditpool::{Score, Service};
use serde_json::{Value, json};
use system_tests::chromium::Chromium;
use tokio::runtime::Runtime;

use crate::dashboard::list;
use crate::incident::Incident;

const MARKUP: &str = r#"<img src=x onerror="window.ran=1"></td><script>window.ran=1</script>&amp;"#;

/// Needs no server, and refuses socket paths with an error full of markup.
fn stub() -> FnDriver<(), io::Error> {
    FnDriver::new(|address| async move {
        match address.path() {
            Some(_) => Err(io::Error::other(MARKUP)),
            None => Ok(()),
        }
    })
}

pub fn open(runtime: &Runtime, page: &StatusPage, path: &str) -> (StatusServer, Chromium) {
    let server = runtime.block_on(page.serve("127.0.0.1:0")).unwrap();
    let mut browser = Chromium::start();
    (browser.open(&format!("http://{}{path}", server.local_addr()))).unwrap();
    (server, browser)
}

pub fn texts(browser: &mut Chromium, selector: &str) -> Value {
    browser.eval(&format!(
        "[...document.querySelectorAll('{selector}')].map(node => node.textContent)"
    ))
}

#[test]
fn the_page_follows_an_incident_and_says_when_it_has_lost_the_process() {
    let runtime = Runtime::new().unwrap();
    let incident = runtime.block_on(Incident::prepare("orders", |builder| builder));
    let page = StatusPage::new();
    let (server, mut browser) = open(&runtime, page.watch(&incident.service), "/admin/pools");
    browser.wait_for("document.querySelectorAll('tbody tr').length == 7");

    runtime.block_on(incident.play());
    browser.wait_for("document.body.innerText.includes('the registry is away')");
    assert!(browser.text().contains("3 of 6 hosts out"));
    assert_eq!(browser.eval("document.title"), "(1) banditpool");
    let rows = texts(&mut browser, "tr.bad");
    for (address, state, reason) in [
        (&incident.failing, "ejected", "fail"),
        (&incident.refusing, "unreachable", "refused"),
        (&incident.unhealthy, "down", "replication is behind"),
    ] {
        let start = format!("{address}{state}");
        let mut rows = list(&rows).filter_map(Value::as_str);
        let row = rows.find(|row| row.starts_with(&start)).expect(&start);
        assert!(row.contains(reason), "{row}");
    }
    let checks = |tone| format!("document.querySelectorAll('td.checks rect.{tone}').length");
    browser.wait_for(&format!(
        "{} == 10 && {} == 50",
        checks("bad"),
        checks("good")
    ));
    let events = texts(&mut browser, "li").to_string();
    assert!(
        events.contains(&format!("{}removed", incident.leaving)),
        "{events}"
    );
    // The last row is a host that had traffic: its three charts have lines.
    browser.wait_for(
        "[...document.querySelectorAll('tbody tr:last-child path')]
            .filter(path => path.getBBox().width > 0).length == 3",
    );

    drop(server);
    browser.wait_for("document.querySelector('.stale #pulse')?.innerText.includes('no answer')");
}

#[test]
fn markup_in_names_addresses_and_errors_stays_text() {
    let runtime = Runtime::new().unwrap();
    let _inside = runtime.enter();
    let (page, address) = (StatusPage::new(), "/<svg/onload=window.ran=1>");
    let service = Service::builder(MARKUP, stub()).build().unwrap();
    page.watch(&service);
    service.add("a:1").unwrap();
    let conn = runtime.block_on(service.get_conn()).unwrap();
    conn.release(Some(&io::Error::other(MARKUP)), Score::DOWN);
    service.add(address).unwrap();
    let (_server, mut browser) = open(&runtime, &page, "/");
    browser.wait_for("document.querySelector('tr.bad') && document.querySelector('ol').innerText.includes('down')");

    assert_eq!(texts(&mut browser, "h2, nav a"), json!([MARKUP, MARKUP]));
    assert_eq!(texts(&mut browser, "td .address"), json!([address, "a:1"]));
    for selector in [".reason", "tr:last-child .error", "ol"] {
        let text = texts(&mut browser, selector)[0].take();
        assert!(text.as_str().unwrap().contains(MARKUP), "{text}");
    }
    assert_eq!(texts(&mut browser, "img, main script, [onload]"), json!([]));
    assert_eq!(browser.eval("window.ran"), Value::Null);
    let parse = "try { document.body.innerHTML = '<b>'; 'parsed' } catch { 'refused' }";
    assert_eq!(browser.eval(parse), "refused");
}

#[test]
fn a_thousand_hosts_show_the_sick_first_and_the_rest_on_request() {
    let runtime = Runtime::new().unwrap();
    let _inside = runtime.enter();
    let hosts = (0..999).map(|index| format!("host-{index}:80"));
    let large = Service::builder("large", stub()).hosts(hosts.chain(["/sick".to_owned()]));
    let (large, empty) = (large.build(), Service::builder("empty", stub()).build());
    let (large, empty, page) = (large.unwrap(), empty.unwrap(), StatusPage::new());
    let (_server, mut browser) = open(&runtime, page.watch(&large).watch(&empty), "/");
    let rows = |count| format!("document.querySelectorAll('tbody tr').length == {count}");

    browser.wait_for(&format!("{} && document.querySelector('tr.bad')", rows(25)));
    assert_eq!(texts(&mut browser, "td .address")[0], "/sick");
    assert_eq!(texts(&mut browser, ".checks"), json!([]));
    let verdicts = json!(["1 of 1,000 hosts out", "no hosts"]);
    assert_eq!(texts(&mut browser, ".summary .badge"), verdicts);
    for count in [100, 400, 1_000] {
        browser.eval("document.querySelector('button').click()");
        browser.wait_for(&rows(count));
    }
    browser.eval("document.querySelector('input').focus()");
    browser.call("Input.insertText", json!({"text": "Host-998"}));
    browser.wait_for(&rows(1));
    assert_eq!(texts(&mut browser, "td .address"), json!(["host-998:80"]));
}

#[test]
fn a_long_error_is_whole_and_nothing_is_off_the_screen_at_any_width() {
    let runtime = Runtime::new().unwrap();
    let _inside = runtime.enter();
    let (page, long) = (
        StatusPage::new(),
        "the server said no, ".repeat(20) + &"x".repeat(90),
    );
    let service = Service::builder("db", stub())
        .hosts(["a:1"])
        .build()
        .unwrap();
    page.watch(&service);
    let conn = runtime.block_on(service.get_conn()).unwrap();
    conn.release(Some(&io::Error::other(long.clone())), Score::DOWN);
    service.add("b:1").unwrap();
    let (_server, mut browser) = open(&runtime, &page, "/");
    browser.wait_for("document.querySelector('.error')");

    for width in [320, 390, 800, 1200, 1320] {
        let size = json!({"width": width, "height": 800, "deviceScaleFactor": 1, "mobile": false});
        browser.call("Emulation.setDeviceMetricsOverride", size);
        let cut_off = browser.eval(
            "[...document.querySelectorAll('body, td, td div, li, h2')]
                .filter(node => node.getBoundingClientRect().right > innerWidth
                    || node.scrollWidth > node.clientWidth + 1
                    || node.scrollHeight > node.clientHeight + 1)
                .map(node => node.outerHTML.slice(0, 80))",
        );
        assert_eq!(cut_off, json!([]), "at {width} px");
        let text = browser.text();
        assert!(text.contains(&long) && text.contains("since "), "{text}");
    }
}

#[test]
fn a_service_whose_callers_give_up_is_red_though_its_host_is_up() {
    let runtime = Runtime::new().unwrap();
    let _inside = runtime.enter();
    let page = StatusPage::new();
    let service = Service::builder("db", stub()).hosts(["a:1"]).max_conns(1);
    let service = service.build().unwrap();
    let _held = runtime.block_on(service.get_conn()).unwrap();
    let (_server, mut browser) = open(&runtime, page.watch(&service), "/");
    browser.wait_for("document.querySelector('.summary .badge.good')");

    runtime.spawn(async move {
        loop {
            let patience = std::time::Duration::from_millis(20);
            let _ = tokio::time::timeout(patience, service.get_conn()).await;
            tokio::time::sleep(patience).await;
        }
    });
    browser.wait_for(
        "document.querySelector('.summary .badge.bad')?.innerText == 'failing 100% of callers'",
    );
    browser.wait_for("document.querySelector('.sickness').innerText.includes('gave up waiting')");
    assert_eq!(texts(&mut browser, "td .badge"), json!(["up"]));
    assert_eq!(browser.eval("document.title"), "(1) banditpool");
}
