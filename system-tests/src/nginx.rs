//! An nginx with a master process and its workers.

use std::process::Command;

use tempfile::TempDir;

use crate::process::{Process, signal_with_children};

/// A running nginx, killed with its workers when dropped.
pub struct Nginx {
    master: Option<Process>,
    directory: TempDir,
    port: u16,
    workers: usize,
}

impl Nginx {
    /// Starts one worker with `http` as the inside of the `http` block, which must listen on
    /// the loopback `port`. `files` (name and text) are written beside the configuration.
    pub fn start(port: u16, http: &str, files: &[(&str, &str)]) -> Self {
        Self::with_workers(1, port, http, files)
    }

    /// As [`start`](Self::start), with so many workers.
    pub fn with_workers(workers: usize, port: u16, http: &str, files: &[(&str, &str)]) -> Self {
        let directory = tempfile::tempdir().expect("a directory can be made");
        let mut nginx = Self {
            master: None,
            directory,
            port,
            workers,
        };
        for (name, text) in files {
            nginx.write(name, text);
        }
        nginx.configure(http);
        nginx.restart();
        nginx
    }

    /// Where it listens.
    pub fn address(&self) -> String {
        format!("127.0.0.1:{}", self.port)
    }

    /// Has new workers take over with another `http` block, while the old ones finish.
    /// It returns before they have.
    pub fn reload(&self, http: &str) {
        self.configure(http);
        self.master
            .as_ref()
            .expect("nginx is running")
            .signal("HUP");
    }

    /// Kills the master and its workers with no warning.
    pub fn kill(&mut self) {
        if let Some(master) = self.master.take() {
            signal_with_children(master.id(), "KILL");
        }
    }

    /// Starts it on the same port, after a [`kill`](Self::kill).
    pub fn restart(&mut self) {
        let directory = self.directory.path();
        let mut command = Command::new("nginx");
        command.args(["-e", "stderr", "-c", "nginx.conf", "-p"]);
        command.arg(directory);
        let master = Process::start(&mut command, &directory.join("output"));
        self.master.insert(master).wait_for_port(self.port);
    }

    fn configure(&self, http: &str) {
        let workers = self.workers;
        // Workers must read the private directory; without root, `user` is ignored.
        let text = format!(
            "daemon off; user root; pid nginx.pid; worker_processes {workers};
             events {{ worker_connections 1000; }}
             http {{
                 access_log off;
                 client_body_temp_path body; proxy_temp_path proxy; fastcgi_temp_path fastcgi;
                 uwsgi_temp_path uwsgi; scgi_temp_path scgi;
                 {http}
             }}"
        );
        self.write("nginx.conf", &text);
    }

    fn write(&self, name: &str, text: &str) {
        std::fs::write(self.directory.path().join(name), text).expect("the file can be written");
    }
}

impl Drop for Nginx {
    fn drop(&mut self) {
        self.kill();
    }
}
