//! One name for several servers, in a namespace with a hosts file of its own.

use std::collections::BTreeSet;
use std::net::SocketAddr;

use banditpool::driver::postgres::PostgresDriver;
use system_tests::namespace::isolate;
use system_tests::postgres::Postgres;
use tokio::net::{TcpListener, TcpStream, lookup_host};
use tokio::task::JoinHandle;

/// Passes `address` on to the server on `port`.
async fn forward(address: SocketAddr, port: u16) -> JoinHandle<()> {
    let listener = TcpListener::bind(address).await.unwrap();
    tokio::spawn(async move {
        while let Ok((mut client, _)) = listener.accept().await {
            tokio::spawn(async move {
                let mut server = TcpStream::connect(("127.0.0.1", port)).await?;
                tokio::io::copy_bidirectional(&mut client, &mut server).await
            });
        }
    })
}

/// The ports of the servers that three connections, held at once, lead to.
async fn ports_used(options: &str) -> BTreeSet<u16> {
    let driver = PostgresDriver::new(&format!("host=db.test user=postgres {options}")).unwrap();
    let db = driver.into_builder("db").max_conns(3).build().unwrap();
    let (mut held, mut ports) = (Vec::new(), BTreeSet::new());
    for _ in 0..3 {
        let conn = db.get_conn().await.unwrap();
        let row = conn.query_one("SELECT inet_server_port()", &[]).await;
        ports.insert(row.unwrap().get::<_, i32>(0) as u16);
        held.push(conn);
    }
    ports
}

#[test]
fn each_address_of_a_name_is_a_server_of_its_own() {
    isolate(async |namespace| {
        let hosts = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(
            &hosts,
            "127.0.0.2 db.test\n127.0.0.3 db.test\n127.0.0.4 db.test\n",
        )
        .unwrap();
        namespace.cover("/etc/hosts", hosts.path());
        let addresses: Vec<_> = lookup_host("db.test:5432").await.unwrap().collect();
        assert_eq!(addresses.len(), 3);
        let primary = Postgres::start();
        let standbys = [primary.start_standby(), primary.start_standby()];
        let ports = [standbys[0].port(), primary.port(), standbys[1].port()];
        let first = forward(addresses[0], ports[0]).await;
        forward(addresses[1], ports[1]).await;
        forward(addresses[2], ports[2]).await;

        assert_eq!(ports_used("").await, [ports[0]].into());
        assert_eq!(ports_used("load_balance_hosts=random").await, ports.into());
        for order in ["disable", "random"] {
            let options = format!("target_session_attrs=read-write load_balance_hosts={order}");
            assert_eq!(ports_used(&options).await, [ports[1]].into());
        }

        first.abort();
        first.await.unwrap_err();
        assert_eq!(
            ports_used("target_session_attrs=prefer-standby").await,
            [ports[2]].into()
        );
        // It accepts, and never answers.
        let _mute = TcpListener::bind(addresses[0]).await.unwrap();
        assert_eq!(ports_used("").await, [ports[1]].into());
    });
}
