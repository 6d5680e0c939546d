//! `RedisDriver`, with sockets of its own and shared, beside the redis crate's connection.

use std::time::Duration;

use banditpool::driver::redis::RedisDriver;
use banditpool::driver::redis::redis::aio::ConnectionLike;
use banditpool::driver::redis::redis::{self, AsyncConnectionConfig, Cmd, Script, Value};
use system_tests::redis::Redis;
use tokio::time::timeout;

use crate::dice::{Dice, Differences, seeds};

const STEPS: usize = 60;
/// `KEY` stands for one of a few keys, so some commands meet a value of the wrong type.
const COMMANDS: &[&str] = &[
    "SET KEY 1",
    "INCR KEY",
    "GET KEY",
    "DEL KEY",
    "LPUSH KEY a b",
    "RPOP KEY",
    "HSET KEY field 2",
    "HGETALL KEY",
    "SETNX KEY 5",
    "NOSUCH KEY",
    "GET",
];
const SCRIPTS: &[&str] = &[
    "return redis.call('INCR', KEYS[1])",
    "redis.call('SET', KEYS[1], 9) return redis.error_reply('TRYAGAIN later')",
    "return {1, 'two', {3}}",
];

#[derive(Debug)]
enum Request {
    Command(String),
    Pipeline(Vec<String>),
    Atomic(Vec<String>),
    Script(&'static str, String),
    /// Blocks on a list that stays empty, and is given up.
    Cancelled,
}

fn key(dice: &mut Dice) -> String {
    format!("key{}", dice.below(5))
}

fn words(dice: &mut Dice) -> String {
    dice.pick(COMMANDS).replace("KEY", &key(dice))
}

/// The requests of one loan.
fn draw_step(dice: &mut Dice) -> Vec<Request> {
    let several = |dice: &mut Dice| (0..=dice.below(3)).map(|_| words(dice)).collect();
    let each = |all: &[&str]| Vec::from_iter(all.iter().map(|it| Request::Command((*it).into())));
    let first = words(dice);
    let watch = format!("WATCH {}", key(dice));
    match dice.below(40) {
        0..=11 => each(&[&first, &words(dice)]),
        12..=16 => vec![Request::Pipeline(several(dice))],
        17..=21 => vec![Request::Atomic(several(dice))],
        22..=26 => vec![Request::Script(dice.pick(SCRIPTS), key(dice))],
        27..=29 => each(&[&watch, &first, "MULTI", &words(dice), "EXEC"]),
        30..=32 => each(&["MULTI", &first, dice.pick(&["EXEC", "DISCARD"])]),
        33..=34 => each(&[&watch, "UNWATCH", "EXEC"]),
        35..=36 => each(&["LPUSH list a", "BLPOP list 5", &first]),
        37..=38 => each(&["MULTI", "EXEC", "DISCARD", &first]),
        _ => vec![Request::Command(first), Request::Cancelled],
    }
}

fn command(words: &str) -> Cmd {
    Cmd::new().arg(Vec::from_iter(words.split(' '))).take()
}

async fn send(conn: &mut impl ConnectionLike, request: &Request) -> String {
    let result: redis::RedisResult<Value> = match request {
        Request::Command(words) => command(words).query_async(conn).await,
        Request::Pipeline(all) | Request::Atomic(all) => {
            let mut pipeline = redis::pipe();
            if let Request::Atomic(_) = request {
                pipeline.atomic();
            }
            for words in all {
                pipeline.add_command(command(words));
            }
            pipeline.query_async(conn).await
        }
        Request::Script(text, key) => Script::new(text).key(key).invoke_async(conn).await,
        Request::Cancelled => {
            let blocking = command("BLPOP empty 0.05");
            let _ = timeout(Duration::from_millis(5), blocking.exec_async(conn)).await;
            Ok(Value::Nil)
        }
    };
    format!(
        "{:?}",
        result.map_err(|error| (error.kind(), error.code().map(str::to_owned)))
    )
}

/// What a database holds, which is then deleted for the next seed.
fn take_data(server: &Redis, database: &str) -> String {
    let digest = "local all = {} for n = 0, 4 do \
        all[n + 1] = redis.sha1hex(redis.call('DUMP', 'key' .. n) or '') end \
        redis.call('FLUSHDB') return all";
    server.cli(&["-n", database, "EVAL", digest, "0"])
}

#[tokio::test]
async fn results_and_data_agree() {
    let server = Redis::start(&[]);
    let mut differences = Differences::default();
    for seed in seeds(8) {
        let mut dice = Dice(seed);
        let steps: Vec<_> = (0..STEPS).map(|_| draw_step(&mut dice)).collect();
        let protocol = dice.pick(&["resp2", "resp3"]);
        let url = |database| {
            format!(
                "redis://{}/{database}?protocol={protocol}",
                server.address()
            )
        };

        let mut driver = RedisDriver::new(&url(1)).unwrap();
        if seed % 2 == 1 {
            driver = driver.multiplexed();
        }
        let cache = driver.into_builder("ours").max_conns(1);
        let cache = cache
            .ejection(banditpool::Ejection::never())
            .build()
            .unwrap();
        let client = redis::Client::open(url(2)).unwrap();
        let patient = AsyncConnectionConfig::new().set_response_timeout(None);
        let patient = patient.set_connection_timeout(None);
        let shared = client.get_multiplexed_async_connection_with_config(&patient);
        let mut shared = shared.await.unwrap();

        let mut ours = vec![String::new(); STEPS];
        let mut theirs = ours.clone();
        for (at, requests) in steps.iter().enumerate() {
            let mut conn = cache.get_conn().await.unwrap();
            for request in requests {
                ours[at] += &send(&mut *conn, request).await;
                theirs[at] += &send(&mut shared, request).await;
            }
        }
        ours.push(take_data(&server, "1"));
        theirs.push(take_data(&server, "2"));
        differences.compare(seed, &steps, &ours, &theirs);
    }
    differences.assert_none();
}

fn both_kinds(url: &str) -> [banditpool::Service<RedisDriver>; 2] {
    let driver = RedisDriver::new(url).unwrap();
    let build = |driver: RedisDriver| driver.into_builder("cache").max_conns(1).build().unwrap();
    [driver.clone(), driver.multiplexed()].map(build)
}

/// Whatever the server refuses, the next borrower finds no transaction open and no key watched.
#[tokio::test]
async fn a_session_follows_the_replies_and_not_the_commands() {
    let server = Redis::start(&[]);
    let choices = [
        "MULTI", "WATCH a", "UNWATCH", "DISCARD", "EXEC", "SET b 1", "GET",
    ];
    for refused in ["discard", "unwatch", "exec", "multi", "watch"] {
        let ban = format!("-{refused}");
        server.cli(&["ACL", "SETUSER", "ann", "on", ">pw", "~*", "+@all", &ban]);
        for cache in both_kinds(&format!("redis://ann:pw@{}", server.address())) {
            for seed in seeds(60) {
                let mut dice = Dice(seed);
                let all: Vec<_> = (0..3).map(|_| dice.pick(&choices).to_owned()).collect();
                let requests = match seed % 3 {
                    0 => vec![Request::Pipeline(all)],
                    // The redis crate cannot count the replies if its own MULTI is refused.
                    1 if refused != "multi" => vec![Request::Atomic(all)],
                    _ => all.into_iter().map(Request::Command).collect(),
                };
                let mut conn = cache.get_conn().await.unwrap();
                for request in &requests {
                    send(&mut *conn, request).await;
                }
                drop(conn);

                let mut conn = cache.get_conn().await.unwrap();
                let mut pipeline = redis::pipe();
                for words in ["SET a 1", "MULTI", "EXEC"] {
                    pipeline.add_command(command(words));
                }
                let replies = conn.req_packed_commands(&pipeline, 0, 3).await.unwrap();
                let at = format!("without {refused}, after {requests:?}: {replies:?}");
                assert_eq!(replies[0], Value::Okay, "{at}");
                assert_ne!(replies[2], Value::Nil, "{at}");
            }
        }
    }
}

#[tokio::test]
async fn wait_never_vouches_for_a_write_on_another_socket() {
    let server = Redis::start(&[]);
    let [_, cache] = both_kinds(&format!("redis://{}", server.address()));
    let wait = || "WAIT 0 1".to_owned();
    for last in [
        Request::Command(wait()),
        Request::Pipeline(vec!["GET a".into(), wait()]),
    ] {
        for (before, is_refused) in [
            (["LPUSH list a", "BLPOP list 1"], true),
            (["SET a 1", "WATCH a"], true),
            (["GET a", "GET a"], false),
            (["WATCH a", "SET a 1"], false),
        ] {
            let mut conn = cache.get_conn().await.unwrap();
            for words in before {
                command(words).exec_async(&mut *conn).await.unwrap();
            }
            let result = send(&mut *conn, &last).await;
            assert_eq!(result.starts_with("Err"), is_refused, "{before:?} {last:?}");
        }
    }
}

#[tokio::test]
async fn a_script_may_have_written_whatever_error_it_gives() {
    let server = Redis::start(&[]);
    for code in ["TRYAGAIN", "READONLY", "OOM", "LOADING"] {
        for cache in both_kinds(&format!("redis://{}", server.address())) {
            let text = format!("redis.call('INCR', 'n') return redis.error_reply('{code} no')");
            let script = Script::new(&text);
            let run = cache.call(async |conn| script.invoke_async::<_, ()>(conn).await);
            assert!(run.await.unwrap_err().may_have_arrived(), "{code}");
        }
    }
    assert_eq!(server.cli(&["GET", "n"]), "8");
}
