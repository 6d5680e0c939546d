//! URLs, and answers that a real server is hard put to give.

use std::io;

use banditpool::driver::redis::redis::{self, AsyncTypedCommands};
use banditpool::driver::redis::{RedisDriver, Role};
use banditpool::{Address, Driver, Fault, Score};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::time::timeout;

use crate::kit::logs;
use crate::support::{ms, printed, serve};

async fn read_command(stream: &mut BufReader<TcpStream>) -> io::Result<Vec<String>> {
    let mut lines = stream.lines();
    let mut line = async || {
        lines
            .next_line()
            .await?
            .ok_or(io::Error::from(io::ErrorKind::UnexpectedEof))
    };
    let mut words = Vec::new();
    for _ in 0..line().await?[1..].parse().unwrap() {
        line().await?;
        words.push(line().await?);
    }
    Ok(words)
}

/// `GET` gives its key and `ECHO` a raw reply. The first connection holds back its answer to
/// the command numbered `late` until it has read another.
async fn mock(late: Option<usize>) -> Address {
    serve(move |number, stream| async move {
        let mut stream = BufReader::new(stream);
        let (mut owed, mut count) = (String::new(), 0);
        loop {
            let words = read_command(&mut stream).await?;
            owed += match words[0].as_str() {
                "GET" => format!("+{}\r\n", words[1]),
                "ECHO" => format!("{}\r\n", words[1]),
                "ROLE" => "*0\r\n".to_owned(),
                _ => "+PONG\r\n".to_owned(),
            }
            .as_str();
            count += usize::from(words[0] != "CLIENT");
            if number > 0 || Some(count) != late {
                stream
                    .write_all(std::mem::take(&mut owed).as_bytes())
                    .await?;
            }
        }
    })
    .await
}

fn driver(address: &Address) -> RedisDriver {
    RedisDriver::new(&format!("redis://{address}")).unwrap()
}

#[test]
fn urls_give_their_hosts() {
    for (url, meant) in [
        (" redis://Cache ", "cache:6379"),
        ("redis://:p@ss,word@a,b", "a:6379 b:6379"),
        ("redis://ann:pass,wo:rd@a", "a:6379"),
        ("redis+sentinel://s1,s2/main/3", ""),
        (
            "valkey://:p@ss@a:1,[::1],c:3/2?protocol=resp3",
            "a:1 [::1]:6379 c:3",
        ),
        (
            "redis+unix:///run/redis.sock?db=1&pass=x",
            "/run/redis.sock",
        ),
    ] {
        let driver = RedisDriver::new(url).unwrap();
        let hosts: Vec<_> = driver
            .hosts()
            .iter()
            .map(|host| host.address().as_str())
            .collect();
        assert_eq!(hosts.join(" "), meant);
    }
}

#[test]
fn a_bad_url_is_explained_and_its_password_never_printed() {
    for (url, told) in [
        ("cache:6379", "redis://"),
        ("redis:cache", "// after"),
        ("redis://:marker@cache?protocl=3", "protocl"),
        ("redis://cache?pasword=marker", "pasword"),
        ("redis://:marker@cache/first", "number"),
        ("redis://:marker@cache:0", "65535"),
        ("redis://:marker@", "hosts"),
        ("redis://ann:marker/marker@cache", "%2F"),
        ("redis://:marker@a,:marker@b", "one login"),
        ("redis://ann:marker@a:1,bob:marker@b:2/0", "one login"),
        ("redis://a,:marker@b", "one login"),
        ("redis://a:6379,ann:marker@b", "one login"),
        ("redis://:marker@[::1],b,:marker@c", "one login"),
        ("redis://:marker@a,marker@b", "one login"),
        ("redis://:marker@a,redis://:marker@b", "one scheme"),
        ("redis://a,redis://b", "one scheme"),
        ("redis+sentinel://:marker@s1,s2", "primary's name"),
        ("redis+sentinel://s1/main/first", "number"),
        ("redis+sentinel://s1/main?sentinel_tls=marker", "true or"),
        (
            "redis://cache?sentinel_password=marker",
            "sentinel_password",
        ),
        ("unix://run/redis.sock?pass=marker", "three slashes"),
    ] {
        let shown = printed(&RedisDriver::new(url).unwrap_err());
        assert!(
            shown.contains(told) && !shown.contains("marker"),
            "{url}: {shown}"
        );
    }
    for url in [
        "redis://ann:marker@cache",
        "redis+sentinel://:marker@s1/main?sentinel_password=marker",
        "redis://cache?password=x@marker",
        "redis://cache:6379?db=1&pass=x@marker",
        "redis://cache?password=x&marker=1",
        "redis://cache?token=marker",
        "redis+sentinel://s/m?sentinel_password=x&marker=1",
    ] {
        logs::install();
        let valid = RedisDriver::new(url).unwrap();
        let shown = format!("{valid:?} {:?}", logs::take());
        assert!(!shown.contains("marker"), "{url}: {shown}");
    }
}

#[test]
fn an_option_that_is_ignored_is_named_in_a_warning() {
    logs::install();
    drop(RedisDriver::new("redis://cache/0?socket_timeout=5&db=1").unwrap());
    let logged = logs::take();
    assert!(logged[0].starts_with("WARN") && logged[0].contains("socket_timeout"));
    assert!(logged[1].contains("option db"), "{logged:?}");
}

#[tokio::test]
async fn the_reply_to_a_cancelled_command_reaches_no_one() {
    let service = driver(&mock(Some(2)).await)
        .into_builder("late")
        .max_conns(1)
        .build()
        .unwrap();
    let mut conn = service.get_conn().await.unwrap();
    assert!(timeout(ms(50), conn.get("a")).await.is_err());
    conn.release(None, Score::UP);
    let mut conn = service.get_conn().await.unwrap();
    assert!(!conn.is_reused());
    assert_eq!(conn.get("b").await.unwrap().unwrap(), "b");
}

#[tokio::test]
async fn the_reply_to_a_cancelled_ping_reaches_no_one() {
    let driver = driver(&mock(Some(2)).await).check_interval(ms(0));
    let service = driver.into_builder("late").max_conns(1).build().unwrap();
    service.ready().await.unwrap();
    assert!(timeout(ms(50), service.get_conn()).await.is_err());
    let reply = service.call(async |conn| conn.get("b").await).await;
    assert_eq!(reply.unwrap().unwrap(), "b");
}

#[tokio::test]
async fn a_command_past_its_reply_timeout_is_fatal() {
    let address = mock(Some(2)).await;
    let driver = driver(&address).response_timeout(ms(60_000));
    let mut conn = driver.dial(&address).await.unwrap();
    tokio::time::pause();
    let error = conn.get("a").await.unwrap_err();
    assert!(error.is_timeout());
    assert_eq!(driver.classify(&error), Fault::Fatal);
    assert!(!driver.is_reusable(&mut conn));
}

#[tokio::test]
async fn an_empty_answer_about_the_role_is_no_primary() {
    let address = mock(None).await;
    let error = driver(&address)
        .role(Role::Primary)
        .dial(&address)
        .await
        .unwrap_err();
    assert!(error.to_string().contains("did not say"), "{error}");
}

#[tokio::test]
async fn a_full_server_is_not_taken_for_a_wrong_password() {
    let address = serve(|_, stream| async move {
        let mut stream = BufReader::new(stream);
        loop {
            read_command(&mut stream).await?;
            let refusal = b"-ERR max number of clients reached\r\n";
            stream.write_all(refusal).await?;
        }
    });
    let address = address.await;
    let driver = RedisDriver::new(&format!("redis://:right@{address}/1")).unwrap();
    let error = driver.dial(&address).await.unwrap_err();
    assert!(error.to_string().contains("max number"), "{error}");
    assert!(!driver.is_permanent(&error));
}

#[tokio::test]
async fn errors_are_classified_by_their_code_alone_or_in_a_pipeline() {
    let address = mock(None).await;
    let driver = driver(&address);
    let mut conn = driver.dial(&address).await.unwrap();
    for (codes, fault) in [
        (
            "ERR WRONGTYPE NOSCRIPT NOPERM BUSYKEY MOVED",
            Fault::Request,
        ),
        (
            "LOADING BUSY MASTERDOWN MISCONF OOM NOREPLICAS TRYAGAIN CLUSTERDOWN",
            Fault::Temporary,
        ),
        ("READONLY NOAUTH", Fault::Stale),
    ] {
        for code in codes.split(' ') {
            let command = redis::cmd("ECHO").arg(format!("-{code} why")).take();
            let alone = command.exec_async(&mut conn).await.unwrap_err();
            let mut pipeline = redis::pipe();
            pipeline.cmd("ECHO").arg("-ERR first").add_command(command);
            let second = pipeline.exec_async(&mut conn).await.unwrap_err();
            for error in [alone, second] {
                assert_eq!(driver.classify(&error), fault, "{error}");
                assert_eq!(driver.retires_host(&conn, &error), code == "READONLY");
            }
        }
    }
    let mistyped = redis::cmd("PING")
        .query_async::<u32>(&mut conn)
        .await
        .unwrap_err();
    assert_eq!(driver.classify(&mistyped), Fault::Request);
    assert!(driver.is_reusable(&mut conn));
}

#[tokio::test]
async fn a_proxy_that_knows_only_data_commands_is_used_however_it_refuses_others() {
    for refusal in [None, Some("-ERR unknown command"), Some("-invalid request")] {
        let address = serve(move |_, stream| async move {
            let mut stream = BufReader::new(stream);
            loop {
                let reply = match (read_command(&mut stream).await?[0].as_str(), refusal) {
                    ("GET" | "EXISTS", _) => ":0",
                    (_, Some(refusal)) => refusal,
                    (_, None) => return Ok(()),
                };
                stream.write_all(format!("{reply}\r\n").as_bytes()).await?;
            }
        });
        let driver = driver(&address.await).check_interval(ms(0));
        let service = driver.into_builder("proxy").max_conns(1).build().unwrap();
        for turn in 0..3 {
            let mut conn = service.get_conn().await.unwrap();
            assert_eq!(conn.is_reused(), turn > 0, "{refusal:?}");
            assert_eq!(conn.get_int("a").await.unwrap(), Some(0));
        }
    }
}

#[tokio::test]
async fn one_hang_up_does_not_make_a_server_pass_for_a_proxy() {
    let address = serve(|number, stream| async move {
        let mut stream = BufReader::new(stream);
        loop {
            let reply = match read_command(&mut stream).await?[0].as_str() {
                _ if number == 0 => return Ok(()),
                "ROLE" => "*1\r\n+master\r\n",
                _ => "+PONG\r\n",
            };
            stream.write_all(reply.as_bytes()).await?;
        }
    });
    let address = address.await;
    let driver = driver(&address).role(Role::Replica);
    let error = driver.dial(&address).await.unwrap_err();
    assert!(error.to_string().contains("is a primary, but"), "{error}");
}

#[tokio::test]
async fn the_time_that_a_borrower_spends_on_other_things_is_not_the_hosts_latency() {
    let service = driver(&mock(None).await).into_builder("slow");
    let service = service.build().unwrap();
    let mut conn = service.get_conn().await.unwrap();
    conn.get("a").await.unwrap();
    tokio::time::pause();
    tokio::time::advance(ms(600_000)).await;
    drop(conn);
    assert!(service.status().hosts[0].latency.unwrap() < ms(60_000));
}
