//! A setting that makes no sense gets an error that names it and its range.

use banditpool::select::{EpsilonGreedy, SoftMax};
use banditpool::{ConfigError, NetDriver, Pool};

use crate::support::*;

type Builder = ServiceBuilder<Mock>;

const YEAR: Duration = secs(365 * 24 * 60 * 60);

type Setter<T> = fn(Builder, T) -> Builder;

/// Pairs each setter with its name.
macro_rules! named {
    ($($setter:ident),*) => { [$((stringify!($setter), Builder::$setter as Setter<_>)),*] };
}

fn timers() -> [(&'static str, Setter<Duration>); 10] {
    named![
        wait_timeout,
        dial_timeout,
        test_timeout,
        retry_delay,
        test_interval,
        idle_timeout,
        max_lifetime,
        hold_warning,
        decay_duration,
        max_backoff
    ]
}

fn spans_from_zero() -> [(&'static str, Setter<Duration>); 3] {
    named![close_deadline, memoize_score_duration, slow_start]
}

#[track_caller]
fn assert_refused<T: std::fmt::Debug>(built: Result<T, ConfigError>, start: &str) {
    let text = built.unwrap_err().to_string();
    assert!(
        text.starts_with(start),
        "{text:?} should start with {start:?}"
    );
}

#[tokio::test(start_paused = true)]
async fn a_count_of_zero_or_beyond_reason_is_refused() {
    let with = || setup(&[A]).1;
    for (name, set) in named![
        max_conns,
        max_total_conns,
        max_dials,
        max_waiters,
        max_hosts
    ] {
        for count in [0, usize::MAX] {
            assert_refused(
                set(with(), count).build(),
                &format!("{name} must be from 1 to"),
            );
        }
    }
    for (name, set) in named![conn_retries, get_attempts] {
        for count in [0, u32::MAX] {
            assert_refused(
                set(with(), count).build(),
                &format!("{name} must be from 1 to"),
            );
        }
    }
    let built = with().max_conns(4).prespawn_conns(5).build();
    assert_refused(built, "prespawn_conns must be from 0 to 4");
}

#[tokio::test(start_paused = true)]
async fn a_duration_of_zero_or_beyond_reason_is_refused() {
    for (name, set) in timers() {
        for time in [Duration::ZERO, Duration::MAX] {
            let start = format!("{name} must be from 1ms to 365 days");
            assert_refused(set(setup(&[A]).1, time).build(), &start);
        }
    }
    for (name, set) in spans_from_zero() {
        let built = set(setup(&[A]).1, Duration::MAX).build();
        assert_refused(built, &format!("{name} must be from 0"));
    }
}

#[tokio::test(start_paused = true)]
async fn a_share_that_is_not_a_number_or_out_of_range_is_refused() {
    for value in [f64::NAN, -0.1, f64::NEG_INFINITY] {
        let with = || setup(&[A]).1;
        for (name, set) in named![lifetime_jitter, spill_below] {
            assert_refused(
                set(with(), value).build(),
                &format!("{name} must be from 0"),
            );
        }
        assert_refused(
            with().selecter(EpsilonGreedy::new(value)).build(),
            "epsilon must be",
        );
        assert_refused(
            with().selecter(SoftMax::new(value)).build(),
            "temperature must be",
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_blank_name_a_drivers_setting_and_a_pools_settings_are_checked_too() {
    assert_refused(Service::builder(" ", Mock::new()).build(), "name must be");
    let driver = NetDriver::tcp().read_timeout(ms(0));
    assert_refused(
        Service::builder("shop", driver).build(),
        "read_timeout must be",
    );
    let pool = || Pool::builder(A, Mock::new());
    assert_refused(pool().max_conns(0).build(), "max_conns must be");
    assert_refused(pool().max_backoff(ms(0)).build(), "max_backoff must be");
    assert_refused(
        pool().build().unwrap().set_max_conns(0),
        "max_conns must be",
    );
}

#[tokio::test(start_paused = true)]
async fn every_duration_works_at_both_ends_of_its_range() {
    let timers = timers().map(|timer| (timer, ms(1)));
    let spans = spans_from_zero().map(|span| (span, ms(0)));
    for ((name, set), least) in timers.into_iter().chain(spans) {
        for time in [least, YEAR] {
            println!("{name} {time:?}");
            let (mock, builder) = setup(&[A, B]);
            mock.on_dial(B, REFUSE);
            let service = start(set(builder, time)).await;
            assert_all_served(&traffic(&service, 3, ms(10), ms(200)).await);
            assert_eq!((service.close().await.unreturned, mock.total()), (0, 0));
        }
    }
}

#[tokio::test(start_paused = true)]
async fn the_least_counts_work_and_so_do_the_greatest() {
    for (conns, tries) in [(1, 1), (1_000_000, 1_000)] {
        let builder = setup(&[A]).1.max_conns(conns).max_total_conns(conns);
        let builder = builder.max_dials(conns).max_waiters(conns).max_hosts(conns);
        let service = start(builder.conn_retries(tries).get_attempts(tries)).await;
        assert_all_served(&traffic(&service, 2, ms(10), ms(200)).await);
    }
}

#[tokio::test(start_paused = true)]
async fn a_host_gets_30_connections_by_default() {
    assert_at_rest(&start(setup(&[A]).1).await, 30).await;
}
