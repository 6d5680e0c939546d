//! Headless Chromium, driven by the DevTools protocol over a pipe. It can reach only loopback.
//!
//! Every call blocks, so keep the servers that it talks to on other threads.

use std::fs::File;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::fs::MetadataExt;
use std::process::{Child, ChildStdin, Command, Stdio};
use std::sync::mpsc::{Receiver, channel};
use std::time::{Duration, Instant};

use serde_json::{Value, json};
use tempfile::TempDir;

const REPLY_LIMIT: Duration = Duration::from_secs(90);
const EXIT_LIMIT: Duration = Duration::from_secs(10);

const FLAGS: &[&str] = &[
    "--headless",
    "--remote-debugging-pipe",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-crash-reporter",
    "--disable-dev-shm-usage",
    "--disable-extensions",
    "--disable-sync",
    // Every other name and address fails inside the browser, before any packet is sent.
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE localhost",
];

/// A browser with an empty profile and one tab, closed when dropped.
pub struct Chromium {
    child: Child,
    commands: ChildStdin,
    messages: Receiver<Value>,
    last_id: u64,
    tab: Option<String>,
    home: TempDir,
}

impl Chromium {
    /// Starts a browser that uses no proxy.
    pub fn start() -> Self {
        Self::launch(&["--no-proxy-server"])
    }

    /// Starts a browser that sends its requests for `localhost` and `127.0.0.1` through `proxy`,
    /// such as `http://127.0.0.1:3128`. Requests for other hosts never reach the proxy.
    pub fn with_proxy(proxy: &str, more_flags: &[&str]) -> Self {
        let proxy = format!("--proxy-server={proxy}");
        // The later rule wins: all hosts bypass the proxy (and so fail), except loopback.
        let flags = [proxy.as_str(), "--proxy-bypass-list=*;<-loopback>"];
        Self::launch(&[&flags, more_flags].concat())
    }

    fn launch(flags: &[&str]) -> Self {
        let home = tempfile::tempdir().expect("a profile folder can be made");
        let log = File::create(home.path().join("log")).expect("the log file can be created");
        let is_root = log.metadata().is_ok_and(|file| file.uid() == 0);
        let profile = home.path().join("profile");
        let mut child = Command::new("sh")
            // Chromium reads commands from descriptor 3 and replies on 4.
            .args(["-c", r#"exec chromium "$@" 3<&0 4>&1 1>&2 0</dev/null"#])
            .arg("sh")
            .args(FLAGS)
            .args(flags)
            .args(is_root.then_some("--no-sandbox"))
            .arg(format!("--user-data-dir={}", profile.display()))
            .arg("about:blank")
            .env("HOME", home.path())
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(log)
            .spawn()
            .expect("sh starts");
        let commands = child.stdin.take().expect("stdin is piped");
        let replies = BufReader::new(child.stdout.take().expect("stdout is piped"));
        let (sender, messages) = channel();
        std::thread::spawn(move || {
            (replies.split(0).map_while(Result::ok))
                .filter_map(|message| serde_json::from_slice(&message).ok())
                .try_for_each(|message| sender.send(message))
        });
        let mut browser = Self {
            child,
            commands,
            messages,
            last_id: 0,
            tab: None,
            home,
        };
        let target = browser.call("Target.createTarget", json!({"url": "about:blank"}));
        let attach = json!({"targetId": target["targetId"], "flatten": true});
        let session = browser.call("Target.attachToTarget", attach);
        browser.tab = session["sessionId"].as_str().map(str::to_owned);
        browser
    }

    /// Calls a DevTools method on the tab, and returns its result.
    pub fn call(&mut self, method: &str, params: Value) -> Value {
        self.send(method, params);
        let deadline = Instant::now() + REPLY_LIMIT;
        loop {
            let left = deadline.saturating_duration_since(Instant::now());
            let Ok(mut message) = self.messages.recv_timeout(left) else {
                let log = std::fs::read_to_string(self.home.path().join("log"));
                let log = log.unwrap_or_default();
                panic!("chromium (scripts/test installs it) did not answer {method}:\n{log}");
            };
            if message["id"] == self.last_id {
                assert!(message["error"].is_null(), "{method}: {message}");
                return message["result"].take();
            }
        }
    }

    fn send(&mut self, method: &str, params: Value) {
        self.last_id += 1;
        let mut command = json!({"id": self.last_id, "method": method, "params": params});
        if let Some(tab) = &self.tab {
            command["sessionId"] = json!(tab);
        }
        // A browser that has gone shows as a missing reply, with its log.
        let _ = self.commands.write_all(format!("{command}\0").as_bytes());
    }

    /// Loads `url` with all that it embeds.
    ///
    /// # Errors
    /// Chromium's name for why it could not, such as `net::ERR_TUNNEL_CONNECTION_FAILED`.
    pub fn open(&mut self, url: &str) -> Result<(), String> {
        let result = self.call("Page.navigate", json!({"url": url}));
        if let Some(error) = result["errorText"].as_str() {
            return Err(error.to_owned());
        }
        self.wait_for("location.href != 'about:blank' && document.readyState == 'complete'");
        Ok(())
    }

    /// The value of a JavaScript expression in the page. A promise is awaited.
    pub fn eval(&mut self, expression: &str) -> Value {
        let params = json!({"expression": expression, "returnByValue": true, "awaitPromise": true});
        let mut reply = self.call("Runtime.evaluate", params);
        let thrown = &reply["exceptionDetails"];
        assert!(thrown.is_null(), "{expression} threw {thrown}");
        reply["result"]["value"].take()
    }

    /// The text that the page shows.
    pub fn text(&mut self) -> String {
        let text = self.eval("document.body?.innerText");
        text.as_str().unwrap_or_default().to_owned()
    }

    /// Blocks until a JavaScript `condition` holds. Panics, with the page's text, if it never does.
    pub fn wait_for(&mut self, condition: &str) {
        let started = Instant::now();
        while self.eval(&format!("Boolean({condition})")) != true {
            let late = started.elapsed() > REPLY_LIMIT;
            assert!(!late, "never true: {condition}\n{}", self.text());
            std::thread::sleep(Duration::from_millis(50));
        }
    }
}

impl Drop for Chromium {
    fn drop(&mut self) {
        // Asked first, so that its own child processes end before the profile is deleted.
        self.tab = None;
        self.send("Browser.close", json!({}));
        let asked = Instant::now();
        while matches!(self.child.try_wait(), Ok(None)) && asked.elapsed() < EXIT_LIMIT {
            std::thread::sleep(Duration::from_millis(20));
        }
        // Both fail only when it has already gone.
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
