//! Many borrowers on one socket.

use banditpool::driver::redis::RedisDriver;
use banditpool::driver::redis::redis::{self, AsyncTypedCommands};
use system_tests::redis::Redis;
use system_tests::wait::until;
use tokio::task::JoinSet;
use tokio::time::timeout;

use crate::redis_support::{Cache, build, command, driver, follow, info};
use crate::support::ms;

fn multiplexed(server: &Redis) -> Cache {
    build(driver(std::slice::from_ref(server)).multiplexed())
}

async fn socket_id(cache: &Cache, server: &Redis) -> String {
    cache.get_conn().await.unwrap().strlen("a").await.unwrap();
    let clients = server.cli(&["CLIENT", "LIST"]);
    let ours = clients.lines().rfind(|line| line.contains("cmd=strlen"));
    ours.unwrap().split(' ').next().unwrap().to_owned()
}

#[tokio::test]
async fn a_thousand_loans_share_four_sockets_and_close_ends_them() {
    let server = Redis::start(&[]);
    let cache = multiplexed(&server);
    let mut held = Vec::new();
    for _ in 0..1000 {
        held.push(cache.get_conn().await.unwrap());
    }
    // One more is redis-cli.
    assert_eq!(info(&server, "connected_clients"), 4 + 1);
    for mut conn in held {
        conn.incr("n", 1).await.unwrap();
    }
    assert_eq!(server.cli(&["GET", "n"]), "1000");
    assert_eq!(cache.status().hosts[0].requests, 1000);
    cache.close().await;
    until("the sockets end", async || {
        info(&server, "connected_clients") == 1
    })
    .await;
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn cancelled_callers_shift_no_reply() {
    let server = Redis::start(&[]);
    for protocol in ["resp2", "resp3"] {
        let url = format!("redis://{}?protocol={protocol}", server.address());
        let cache = build(RedisDriver::new(&url).unwrap().multiplexed());
        let mut callers = JoinSet::new();
        for caller in 0..32 {
            let cache = cache.clone();
            callers.spawn(async move {
                for turn in 0..100 {
                    let mark = format!("{caller}/{turn}");
                    let mut request = redis::pipe();
                    if turn % 2 == 0 {
                        request.atomic();
                    }
                    request.cmd("ECHO").arg(&mark).cmd("ECHO").arg(&mark);
                    let mut conn = cache.get_conn().await.unwrap();
                    let reply = request.query_async::<[String; 2]>(&mut *conn);
                    if turn % 3 == 0 {
                        // Long enough for the request to go out, and seldom for its reply.
                        tokio::select! {
                            biased;
                            _ = reply => {}
                            () = tokio::task::yield_now() => {}
                        }
                    } else {
                        assert_eq!(reply.await.unwrap(), [mark.clone(), mark]);
                    }
                }
            });
        }
        callers.join_all().await;
        assert_eq!(cache.status().hosts[0].failures, 0);
    }
}

#[tokio::test]
async fn a_blocking_or_stateful_command_reaches_no_other_borrower() {
    let server = Redis::start(&[]);
    server.cli(&["SET", "b", "mine"]);
    let cache = multiplexed(&server);
    let shared = socket_id(&cache, &server).await;
    let mut other = cache.get_conn().await.unwrap();
    for words in [
        "BLPOP a 0",
        "bzpopmin a 0",
        "XREAD BLOCK 0 STREAMS s $",
        "WAIT 1 0",
        "CLIENT REPLY OFF",
        "SUBSCRIBE x y",
        "MONITOR",
        "select 5",
        "MULTI",
        "HELLO 3",
        "QUIT",
    ] {
        for is_pipelined in [false, true] {
            let mut conn = cache.get_conn().await.unwrap();
            let mut pipeline = redis::pipe();
            pipeline.get("b").add_command(command(words));
            let _ = match is_pipelined {
                true => timeout(ms(100), pipeline.exec_async(&mut *conn)).await,
                false => timeout(ms(100), command(words).exec_async(&mut *conn)).await,
            };
            assert_eq!(other.get("b").await.unwrap().unwrap(), "mine", "{words}");
            drop(conn);
            let mut next = cache.get_conn().await.unwrap();
            command("WATCH b").exec_async(&mut *next).await.unwrap();
            assert_eq!(next.get("b").await.unwrap().unwrap(), "mine", "{words}");
        }
    }
    assert_eq!(socket_id(&cache, &server).await, shared);
}

#[tokio::test]
async fn a_blocked_borrower_is_woken_by_another_and_its_socket_is_used_again() {
    let server = Redis::start(&[]);
    let cache = multiplexed(&server);
    let mut opened = Vec::new();
    for job in ["tea", "toast"] {
        let pop = cache.call(async |conn| conn.blpop("jobs", 0.0).await);
        let push = async {
            until("it blocks", async || info(&server, "blocked_clients") == 1).await;
            let clients = server.cli(&["CLIENT", "LIST"]);
            let blocked = clients.lines().find(|line| line.contains("cmd=blpop"));
            opened.push(blocked.unwrap().split(' ').next().unwrap().to_owned());
            cache.call(async |conn| conn.rpush("jobs", job).await).await
        };
        assert_eq!(tokio::join!(pop, push).0.unwrap().unwrap()[1], job);
    }
    assert_eq!(opened[0], opened[1]);
}

#[tokio::test]
async fn a_watch_guards_its_own_transaction_only() {
    let server = Redis::start(&[]);
    let cache = multiplexed(&server);
    let mut watcher = cache.get_conn().await.unwrap();
    let mut other = cache.get_conn().await.unwrap();
    let mut increment = redis::pipe();
    increment.atomic().incr("n", 1);
    command("WATCH n").exec_async(&mut *watcher).await.unwrap();
    for expected in [1, 2] {
        let done: Option<(u32,)> = increment.query_async(&mut *other).await.unwrap();
        assert_eq!(done, Some((expected,)));
    }
    let done: Option<(u32,)> = increment.query_async(&mut *watcher).await.unwrap();
    assert_eq!(done, None);
}

#[tokio::test]
async fn wait_is_refused_apart_from_its_writes_and_works_in_a_pipeline_with_them() {
    let (primary, replica) = (Redis::start(&[]), Redis::start(&[]));
    follow(&replica, &primary);
    let cache = multiplexed(&primary);
    let mut conn = cache.get_conn().await.unwrap();
    conn.set("a", 1).await.unwrap();
    let error = command("WAIT 1 0").exec_async(&mut *conn).await;
    assert!(error.unwrap_err().to_string().contains("one pipeline"));
    let mut both = redis::pipe();
    both.set("a", 2).ignore().add_command(command("WAIT 1 0"));
    assert_eq!(both.query_async(&mut *conn).await, Ok((1,)));
    assert_eq!(replica.cli(&["GET", "a"]), "2");
}

#[tokio::test]
async fn a_socket_that_hangs_or_is_closed_is_replaced() {
    let mut server = Redis::start(&[]);
    let driver = driver(std::slice::from_ref(&server)).multiplexed();
    let cache = build(driver.check_interval(ms(600_000)));
    let first = socket_id(&cache, &server).await;
    server.process().signal("STOP");
    let mut conn = cache.get_conn().await.unwrap();
    timeout(ms(10), conn.get("a")).await.unwrap_err();
    drop(conn);
    until("the share is given up", async || {
        let host = cache.status().hosts.remove(0);
        host.lent == 0 && host.dialling > 0
    })
    .await;
    server.process().signal("CONT");
    let second = socket_id(&cache, &server).await;
    assert_ne!(first, second);

    server.cli(&["CLIENT", "KILL", "TYPE", "normal"]);
    tokio::time::sleep(ms(100)).await;
    assert_ne!(socket_id(&cache, &server).await, second);
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn values_larger_than_every_buffer_pass_both_ways_at_once() {
    let server = Redis::start(&[]);
    let (cache, mut callers) = (multiplexed(&server), JoinSet::new());
    for caller in 0..8 {
        let cache = cache.clone();
        callers.spawn(async move {
            for len in [1, 3_000_000, 0, 16 * 1024, 300_000] {
                let value = vec![caller; len];
                let echo = redis::cmd("ECHO").arg(&value).take();
                let echoed = cache.call(async |conn| echo.query_async::<Vec<u8>>(conn).await);
                assert!(echoed.await.unwrap() == value);
            }
        });
    }
    callers.join_all().await;
}

#[tokio::test]
async fn odd_requests_get_their_own_errors_and_shift_no_reply() {
    let server = Redis::start(&[]);
    server.cli(&["SET", "b", "mine"]);
    let cache = multiplexed(&server);
    let shared = socket_id(&cache, &server).await;
    let mut conn = cache.get_conn().await.unwrap();

    let binary = redis::cmd("NONSENSE").arg(b"\xff\xfe").take();
    let error = binary.exec_async(&mut *conn).await.unwrap_err();
    assert!(error.to_string().contains("unknown command"), "{error}");

    let mut aborted = redis::pipe();
    aborted.atomic().set("b", "lost").cmd("NONSENSE");
    let error = aborted.exec_async(&mut *conn).await.unwrap_err();
    assert_eq!(error.code(), Some("EXECABORT"));
    assert!(error.to_string().contains("unknown command"), "{error}");

    redis::pipe().exec_async(&mut *conn).await.unwrap_err();
    let unheeded = command("INCR n").set_no_response(true).take();
    unheeded.exec_async(&mut *conn).await.unwrap();
    assert_eq!(conn.get("n").await.unwrap().unwrap(), "1");
    assert_eq!(conn.get("b").await.unwrap().unwrap(), "mine");
    assert_eq!(socket_id(&cache, &server).await, shared);
}

#[tokio::test]
async fn callers_on_a_socket_fail_at_their_response_timeout_or_when_it_breaks() {
    let mut servers = [Redis::start(&[])];
    let timed = build(driver(&servers).multiplexed().response_timeout(ms(1000)));
    let patient = multiplexed(&servers[0]);
    let mut conn = timed.get_conn().await.unwrap();
    let mut one = patient.get_conn().await.unwrap();
    let mut two = patient.get_conn().await.unwrap();
    servers[0].process().signal("STOP");
    let time_out_and_kill = async {
        assert!(conn.get("a").await.unwrap_err().is_timeout());
        servers[0].process().kill();
    };
    let (first, second, ()) = tokio::join!(one.get("a"), two.get("a"), time_out_and_kill);
    for result in [first, second, one.get("a").await] {
        assert!(result.unwrap_err().is_connection_dropped());
    }
}
