//! Certificates as people make them with openssl, under each `sslmode`, beside psql.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use banditpool::driver::postgres::PostgresDriver;
use banditpool::{ConfigError, Driver};
use system_tests::postgres::{Postgres, psql};
use tempfile::TempDir;

use crate::support::{Certificates, has_run_with};

const ENCRYPTED: &str = "SELECT ssl::text FROM pg_stat_ssl WHERE pid = pg_backend_pid()";

/// Makes `NAME.crt` for each certificate below. All servers' keys are `rsa.key` unless named.
const MAKE: &str = r#"
umask 077
for key in rsa root; do openssl genrsa -out $key.key 2048; done
for key in ec middle; do openssl ecparam -genkey -noout -name prime256v1 -out $key.key; done
openssl ecparam -genkey -noout -name secp521r1 -out p521.key
openssl genpkey -algorithm ed25519 -out ed.key
self() { name=$1 key=$2 subject=$3; shift 3; openssl req -new -x509 -key $key.key -subj /CN=$subject -out $name.crt "$@"; }
sign() {
    name=$1 key=$2 subject=$3 ca=$4 cakey=$5 extensions=$6; shift 6
    if [ -n "$extensions" ]; then printf "$extensions" >extensions; set -- "$@" -extfile extensions; fi
    openssl req -new -key $key.key -subj /CN=$subject |
        openssl x509 -req -CA $ca.crt -CAkey $cakey.key -CAcreateserial -out $name.crt "$@"
}
root() {
    name=$1 extensions=$2; shift 2
    if [ -n "$extensions" ]; then printf "$extensions" >extensions; set -- "$@" -extfile extensions; fi
    openssl req -new -key root.key -subj /CN=root | openssl x509 -req -signkey root.key -out $name.crt "$@"
}
is_ca=basicConstraints=CA:TRUE san=subjectAltName=DNS:db.test
root root $is_ca
root bare-root ''
root old-root $is_ca -days -1
root no-ca-root basicConstraints=CA:FALSE
root short-root $is_ca,pathlen:0
root narrow-root "$is_ca\nnameConstraints=permitted;DNS:other.test"
self stranger ec stranger
self impostor ec root
self self rsa db.test
self self-again rsa db.test
self self-ed ed db.test -addext $san
self self-p521 p521 db.test
self self-client rsa db.test -addext extendedKeyUsage=clientAuth
sign middle middle middle root root $is_ca
sign bare rsa db.test root root ''
sign modern ec other root root $san
sign common rsa db.test root root basicConstraints=CA:FALSE
sign misnamed rsa db.test root root subjectAltName=DNS:other.test
sign wildcard rsa '*.test' root root ''
sign expired rsa db.test root root '' -days -1
sign pss rsa db.test root root $san -sigopt rsa_padding_mode:pss -sigopt rsa_pss_saltlen:digest
sign ca-leaf rsa db.test root root $is_ca
sign twin rsa root root root ''
sign forged rsa db.test impostor ec ''
sign deep rsa db.test middle middle $san
sign deep-bare rsa db.test middle middle ''
sign client ec certified root root ''
cat deep.crt middle.crt >chain.crt
cat deep-bare.crt middle.crt >bare-chain.crt
cat middle.crt root.crt >bundle.crt
openssl pkcs8 -topk8 -in ec.key -passout pass:sesame -out locked.key
openssl pkcs8 -topk8 -in ec.key -nocrypt -outform DER -out der.key
printf '[ca]\ndefault_ca=own\n[own]\ndatabase=index\ndefault_md=sha256\ndefault_crl_days=1\n' >ca.conf
touch index
openssl ca -config ca.conf -cert root.crt -keyfile root.key -gencrl -out none.crl
openssl ca -config ca.conf -cert root.crt -keyfile root.key -revoke modern.crt
openssl ca -config ca.conf -cert root.crt -keyfile root.key -gencrl -out modern.crl
"#;

/// What rustls does where psql encrypts, or goes on without.
#[derive(Clone, Copy, PartialEq)]
enum Rustls {
    Same,
    /// It may refuse instead, if its error names the feature.
    MayRefuse,
}

use Rustls::{MayRefuse, Same};

/// A server's certificate and key, then a root file, whether psql finds that it passes
/// `verify-ca` and `verify-full`, and what rustls does.
type Row = (
    &'static str,
    &'static str,
    &'static [(&'static str, [bool; 2], Rustls)],
);

const BOTH: [bool; 2] = [true, true];
const CHAIN_ONLY: [bool; 2] = [true, false];
const NEITHER: [bool; 2] = [false, false];

#[rustfmt::skip]
const TABLE: &[Row] = &[
    ("self", "rsa", &[("self", BOTH, Same), ("self-again", NEITHER, Same), ("root", NEITHER, Same)]),
    ("self-ed", "ed", &[("self-ed", BOTH, Same)]),
    ("self-p521", "p521", &[("self-p521", BOTH, MayRefuse)]),
    ("self-client", "rsa", &[("self-client", NEITHER, Same)]),
    ("bare", "rsa", &[
        ("root", BOTH, Same), ("bare-root", BOTH, Same), ("stranger", NEITHER, Same),
        ("bare", NEITHER, Same), ("old-root", NEITHER, Same), ("no-ca-root", NEITHER, Same),
        ("narrow-root", NEITHER, MayRefuse),
    ]),
    ("common", "rsa", &[("root", BOTH, Same), ("narrow-root", NEITHER, MayRefuse)]),
    ("misnamed", "rsa", &[("root", CHAIN_ONLY, Same)]),
    ("wildcard", "rsa", &[("root", BOTH, Same)]),
    ("expired", "rsa", &[("root", NEITHER, Same)]),
    ("pss", "rsa", &[("root", BOTH, Same)]),
    ("ca-leaf", "rsa", &[("root", BOTH, MayRefuse)]),
    ("twin", "rsa", &[("root", NEITHER, Same)]),
    ("forged", "rsa", &[("root", NEITHER, MayRefuse)]),
    ("chain", "rsa", &[("root", BOTH, Same), ("middle", NEITHER, Same), ("short-root", NEITHER, Same)]),
    ("deep", "rsa", &[("root", NEITHER, Same), ("bundle", BOTH, Same)]),
    ("bare-chain", "rsa", &[("root", BOTH, MayRefuse)]),
    ("modern", "ec", &[("root", BOTH, Same), ("old-root", NEITHER, Same), ("no-ca-root", NEITHER, Same)]),
];

struct Bench {
    server: Postgres,
    files: TempDir,
}

/// `Ok` says whether the session is encrypted.
async fn outcome(driver: Result<PostgresDriver, ConfigError>) -> Result<bool, String> {
    let driver = driver.map_err(|error| error.to_string())?;
    match driver.dial(driver.hosts()[0].address()).await {
        Ok(conn) => Ok(conn
            .query_one(ENCRYPTED, &[])
            .await
            .unwrap()
            .get::<_, &str>(0)
            == "true"),
        Err(error) => {
            assert!(driver.is_permanent(&error), "{error}");
            Err(error.to_string())
        }
    }
}

impl Bench {
    fn text(&self, name: &str) -> String {
        fs::read_to_string(self.files.path().join(name)).unwrap()
    }

    fn serve(&mut self, certificate: &str, key: &str) {
        self.server
            .write("server.crt", &self.text(&format!("{certificate}.crt")));
        self.server
            .write("server.key", &self.text(&format!("{key}.key")));
        self.server.restart();
    }

    /// Holds both libraries to what psql does with `options`, in which `@` is the files'
    /// directory, and returns that.
    async fn compare(&self, options: &str, rustls: Rustls) -> Option<bool> {
        let options = options.replace('@', &format!("{}/", self.files.path().display()));
        let text = format!(
            "{} host=db.test hostaddr=127.0.0.1 {options}",
            self.server.connection_string()
        );
        let theirs = psql(&text, ENCRYPTED).map(|printed| printed == "true");
        let wanted = theirs.as_ref().ok();
        let ours = outcome(PostgresDriver::new(&text)).await;
        assert_eq!(
            ours.as_ref().ok(),
            wanted,
            "OpenSSL, {options}: {ours:?}, {theirs:?}"
        );
        let ours = outcome(PostgresDriver::with_rustls(&text)).await;
        let names_the_cure = ours
            .as_ref()
            .is_err_and(|error| error.contains("postgres-openssl"));
        if !(rustls == MayRefuse && names_the_cure) {
            assert_eq!(
                ours.as_ref().ok(),
                wanted,
                "rustls, {options}: {ours:?}, {theirs:?}"
            );
        }
        theirs.ok()
    }
}

#[tokio::test]
async fn each_sslmode_does_as_psql_does_with_each_kind_of_certificate() {
    let files = TempDir::new().unwrap();
    let made = Command::new("sh")
        .args(["-ec", MAKE])
        .current_dir(&files)
        .output()
        .unwrap();
    assert!(
        made.status.success(),
        "{}",
        String::from_utf8_lossy(&made.stderr)
    );
    let mut bench = Bench {
        server: Postgres::start(),
        files,
    };
    bench
        .server
        .sql("CREATE USER certified; CREATE USER secure PASSWORD 's'");
    bench.server.write("root.crt", &bench.text("root.crt"));
    // Only for the next start, when there is a certificate.
    bench.server.sql("ALTER SYSTEM SET ssl = on");

    for (certificate, key, roots) in TABLE {
        println!("the server has {certificate}.crt");
        bench.serve(certificate, key);
        let unverified = if *key == "p521" { MayRefuse } else { Same };
        for options in [
            "",
            "sslmode=require",
            "sslmode=require ssl_max_protocol_version=TLSv1.2",
        ] {
            assert_eq!(bench.compare(options, unverified).await, Some(true));
        }
        for (root, [has_chain, has_name], rustls) in *roots {
            for (mode, wanted) in [
                ("prefer", Some(*has_chain)),
                ("require", has_chain.then_some(true)),
                ("verify-ca", has_chain.then_some(true)),
                ("verify-full", has_name.then_some(true)),
            ] {
                let options = format!("sslmode={mode} sslrootcert=@{root}.crt");
                assert_eq!(
                    bench.compare(&options, *rustls).await,
                    wanted,
                    "psql, {options}"
                );
            }
        }
    }

    bench
        .server
        .sql("ALTER SYSTEM SET ssl_ca_file = 'root.crt'");
    bench.serve("modern", "ec");
    let client = "sslmode=verify-full sslrootcert=@root.crt user=certified sslcert=@client.crt";
    let listed = "sslmode=verify-ca sslrootcert=@root.crt sslcrl=";
    for (options, rustls, wanted) in [
        ("sslmode=disable".to_owned(), Same, Some(false)),
        ("sslmode=allow".to_owned(), Same, Some(false)),
        (
            "sslmode=allow user=secure password=s".to_owned(),
            Same,
            Some(true),
        ),
        (
            "user=secure password=s channel_binding=require".to_owned(),
            Same,
            Some(true),
        ),
        (
            "user=secure password=s sslrootcert=@stranger.crt".to_owned(),
            Same,
            None,
        ),
        (format!("{client} sslkey=@ec.key"), Same, Some(true)),
        (format!("{client} sslkey=@der.key"), Same, Some(true)),
        (format!("{client} sslkey=@rsa.key"), Same, None),
        (
            format!("{client} sslkey=@locked.key sslpassword=sesame"),
            MayRefuse,
            Some(true),
        ),
        (
            format!("{client} sslkey=@locked.key sslpassword=wrong"),
            Same,
            None,
        ),
        (format!("{listed}@none.crl"), MayRefuse, Some(true)),
        (format!("{listed}@modern.crl"), Same, None),
    ] {
        assert_eq!(
            bench.compare(&options, rustls).await,
            wanted,
            "psql, {options}"
        );
    }
    bench.serve("pss", "rsa");
    let bound = "user=secure password=s channel_binding=require";
    assert_eq!(bench.compare(bound, Same).await, Some(true));
}

/// The first release accepted both, so programs may rely on them.
#[tokio::test]
async fn the_systems_roots_and_a_key_that_anyone_can_read_serve_where_psql_refuses() {
    let home = TempDir::new().unwrap();
    let roots = home.path().join("roots.pem");
    let [home, roots] = [home.path(), &roots].map(|path| path.to_str().unwrap());
    if has_run_with(&[("HOME", home), ("SSL_CERT_FILE", roots)]) {
        return;
    }
    let (mut server, files) = (Postgres::start(), Certificates::new());
    server.sql("CREATE USER certified");
    server.write("server.crt", &files.text("localhost.pem"));
    server.write("server.key", &files.text("localhost.key"));
    server.write("ca.pem", &files.text("ca.pem"));
    server.set("ssl_ca_file", "ca.pem");
    server.set("ssl", "on");
    server.restart();
    let [ca, certificate, key] =
        ["ca.pem", "certified.pem", "certified.key"].map(|name| files.path(name));
    fs::set_permissions(&key, Permissions::from_mode(0o644)).unwrap();
    let open_key = format!("sslrootcert={ca} user=certified sslcert={certificate} sslkey={key}");

    for (system_root, options, psql_says, ours_says) in [
        (
            "other-ca.pem",
            "host=localhost",
            "root certificate",
            Some("trusted root"),
        ),
        ("ca.pem", "host=localhost", "root certificate", None),
        (
            "ca.pem",
            "host=other.test",
            "root certificate",
            Some("not valid for name"),
        ),
        (
            "ca.pem",
            &format!("host=localhost {open_key}"),
            "world access",
            None,
        ),
    ] {
        fs::write(
            std::env::var("SSL_CERT_FILE").unwrap(),
            files.text(system_root),
        )
        .unwrap();
        let text = server.connection_string();
        let text = format!("{text} hostaddr=127.0.0.1 sslmode=verify-full {options}");
        let theirs = psql(&text, ENCRYPTED).unwrap_err();
        assert!(theirs.contains(psql_says), "{theirs}");
        for driver in [PostgresDriver::new, PostgresDriver::with_rustls] {
            match (outcome(driver(&text)).await, ours_says) {
                (Ok(true), None) => {}
                (Err(error), Some(cause)) if error.contains(cause) => {}
                (ours, _) => panic!("{system_root}, {options}: {ours:?}"),
            }
        }
    }
}
