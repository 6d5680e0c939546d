use std::process::Command;
use std::time::Duration;

use banditpool::driver::postgres::PostgresDriver;
use banditpool::{Driver, HostStatus, Service};
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use tempfile::TempDir;

pub const fn ms(count: u64) -> Duration {
    Duration::from_millis(count)
}

/// Runs the present test again with these variables, since a process cannot safely change its own.
/// Tells whether it did, which it does not in that second run.
pub fn has_run_with(variables: &[(&str, &str)]) -> bool {
    const MARK: &str = "IS_SECOND_RUN";
    if std::env::var_os(MARK).is_some() {
        return false;
    }
    let output = Command::new(std::env::current_exe().unwrap())
        .args(["--exact", std::thread::current().name().unwrap()])
        .envs(variables.iter().copied().chain([(MARK, "1")]))
        .output()
        .unwrap();
    let printed = String::from_utf8_lossy(&output.stdout);
    assert!(printed.contains("ok. 1 passed"), "{printed}");
    true
}

pub fn host<D: Driver>(service: &Service<D>, port: u16) -> HostStatus {
    let mut hosts = service.status().hosts.into_iter();
    hosts
        .find(|host| host.address.port() == Some(port))
        .unwrap()
}

/// The superuser's driver for these ports, in this order.
pub fn postgres(ports: &[u16], options: &str) -> PostgresDriver {
    let hosts: Vec<_> = ports
        .iter()
        .map(|port| format!("127.0.0.1:{port}"))
        .collect();
    PostgresDriver::new(&format!(
        "postgresql://postgres@{}/postgres?{options}",
        hosts.join(",")
    ))
    .unwrap()
}

/// The one value that `expression` selects, as text.
pub async fn select(db: &Service<PostgresDriver>, expression: &str) -> String {
    let query = format!("SELECT ({expression})::text");
    let row = db.call(async |conn| Ok(conn.query_one(&query, &[]).await?));
    row.await.unwrap().get(0)
}

/// `ca.pem`, `other-ca.pem`, and a `.pem` and a `.key` for `localhost` and for `certified`.
pub struct Certificates(TempDir);

impl Certificates {
    pub fn new() -> Self {
        let files = Self(TempDir::new().unwrap());
        let write = |name: &str, text: String| std::fs::write(files.path(name), text).unwrap();
        let params = |name: &str| {
            let mut params = CertificateParams::new([name.to_owned()]).unwrap();
            params.distinguished_name.push(DnType::CommonName, name);
            params
        };
        let [ca, _] = ["ca", "other-ca"].map(|name| {
            let mut params = params(name);
            params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
            // Not SHA-256, so that channel binding has to find the hash in the certificate.
            let key = KeyPair::generate_for(&rcgen::PKCS_ECDSA_P384_SHA384).unwrap();
            let ca = CertifiedIssuer::self_signed(params, key).unwrap();
            write(&format!("{name}.pem"), ca.pem());
            ca
        });
        for name in ["localhost", "certified"] {
            let key = KeyPair::generate().unwrap();
            write(
                &format!("{name}.pem"),
                params(name).signed_by(&key, &ca).unwrap().pem(),
            );
            write(&format!("{name}.key"), key.serialize_pem());
        }
        files
    }

    pub fn path(&self, name: &str) -> String {
        self.0.path().join(name).display().to_string()
    }

    pub fn text(&self, name: &str) -> String {
        std::fs::read_to_string(self.path(name)).unwrap()
    }
}
