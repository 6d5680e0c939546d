//! Answers that a real server cannot be made to give.

use std::io;
use std::sync::Arc;

use banditpool::driver::postgres::{PostgresDriver, PostgresError};
use banditpool::{Address, Driver};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWriteExt};
use tokio_rustls::TlsAcceptor;

use crate::support::serve;
use crate::tls::Authority;

/// AuthenticationOk, then ReadyForQuery.
const WELCOME: &[u8] = b"R\0\0\0\x08\0\0\0\0Z\0\0\0\x05I";

async fn skip_message(stream: &mut (impl AsyncRead + Unpin)) -> io::Result<()> {
    let length = stream.read_u32().await? as usize;
    stream.read_exact(&mut vec![0; length - 4]).await.map(drop)
}

async fn dial(options: &str, address: Address) -> PostgresError {
    let driver = PostgresDriver::new(&format!("user=ann {options}")).unwrap();
    driver.dial(&address).await.unwrap_err()
}

#[tokio::test]
async fn an_empty_answer_about_the_role_is_no_primary() {
    let address = serve(|_, mut stream| async move {
        skip_message(&mut stream).await?;
        stream.write_all(WELCOME).await?;
        while stream.read_u8().await? == b'Q' {
            skip_message(&mut stream).await?;
            stream
                .write_all(b"C\0\0\0\x0dSELECT 0\0Z\0\0\0\x05I")
                .await?;
        }
        Ok(())
    });
    let error = dial(
        "sslmode=disable target_session_attrs=primary",
        address.await,
    )
    .await;
    assert!(matches!(error, PostgresError::UnknownRole), "{error}");
}

#[tokio::test]
async fn nothing_is_sent_in_the_clear_when_tls_is_required() {
    let (report, mut heard) = tokio::sync::mpsc::unbounded_channel();
    let address = serve(move |_, mut stream| {
        let report = report.clone();
        async move {
            skip_message(&mut stream).await?;
            stream.write_all(b"N").await?;
            let count = stream.read_to_end(&mut Vec::new()).await?;
            report.send(count).map_err(io::Error::other)
        }
    });
    let error = dial("sslmode=require", address.await).await;
    assert!(error.to_string().contains("sslmode"), "{error}");
    assert_eq!(heard.recv().await, Some(0));
}

#[tokio::test]
async fn direct_tls_starts_with_the_handshake_and_insists_on_alpn() {
    let driver = PostgresDriver::new("user=ann sslmode=require sslnegotiation=direct").unwrap();
    for protocols in [vec![b"postgresql".to_vec()], Vec::new()] {
        let agrees = !protocols.is_empty();
        let mut config = Authority::new().server_config("db.test", false);
        config.alpn_protocols = protocols;
        let acceptor = TlsAcceptor::from(Arc::new(config));
        let address = serve(move |_, stream| {
            let accept = acceptor.accept(stream);
            async move {
                let mut stream = accept.await?;
                let (_length, version) = (stream.read_u32().await?, stream.read_u32().await?);
                if version == 3 << 16 {
                    stream.write_all(WELCOME).await?;
                    stream.read_to_end(&mut Vec::new()).await?;
                }
                Ok(())
            }
        });
        match driver.dial(&address.await).await {
            Ok(_) => assert!(agrees),
            Err(error) => {
                assert!(!agrees && error.to_string().contains("ALPN"), "{error}");
                assert!(driver.is_permanent(&error));
            }
        }
    }
}
