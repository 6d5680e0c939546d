//! Steady traffic while some or all of the hosts are dead, mute or full.

use crate::support::*;

#[tokio::test(start_paused = true)]
async fn a_host_killed_under_load_costs_no_call_and_comes_back_by_itself() {
    for (mock, builder) in setups(&[A, B]) {
        let service = start(builder).await;
        traffic(&service, 10, ms(20), secs(1)).await;
        mock.kill(A);
        let uses = traffic(&service, 10, ms(20), secs(3)).await;
        assert_eq!(served_by(&uses, B), uses.len());
        assert_eq!(longest_wait(&uses), ms(0));
        assert_eq!(host(&service, A).state, HostState::Unreachable);

        mock.on_dial(A, Act::Pass);
        sleep(secs(4)).await;
        assert_eq!(host(&service, A).state, HostState::Up);
        let uses = traffic(&service, 10, ms(20), secs(5)).await;
        assert!(served_by(&uses, A) > uses.len() / 5);
    }
}

#[tokio::test(start_paused = true)]
async fn a_host_frozen_under_load_delays_no_caller_past_250_ms() {
    for (mock, builder) in setups(&[A, B]) {
        let service = start(builder).await;
        traffic(&service, 10, ms(20), secs(1)).await;
        mock.freeze(A);
        let uses = traffic(&service, 10, ms(20), secs(2)).await;
        assert_eq!(served_by(&uses, B), uses.len());
        assert!(longest_wait(&uses) <= ms(250), "{:?}", longest_wait(&uses));
        let later = traffic(&service, 10, ms(50), secs(10)).await;
        assert_eq!(longest_wait(&later), ms(0));
    }
}

#[tokio::test(start_paused = true)]
async fn a_mute_host_gets_one_background_probe_at_a_time_and_no_caller() {
    for (mock, builder) in setups(&[A, B]) {
        mock.on_dial(A, Act::Hang);
        let service = builder.build().unwrap();
        let detection = traffic(&service, 20, ms(100), secs(11)).await;
        assert!(longest_wait(&detection) <= ms(250));
        assert_eq!(host(&service, A).state, HostState::Unreachable);

        mock.at(A, |server| server.peak_dialling = server.dialling);
        let before = mock.dials(A);
        let uses = traffic(&service, 20, ms(500), secs(60)).await;
        assert_eq!(served_by(&uses, B), uses.len());
        assert_eq!(longest_wait(&uses), ms(0));
        assert!(mock.dials(A) - before >= 5);
        assert_eq!(mock.at(A, |server| server.peak_dialling), 1);
    }
}

#[tokio::test(start_paused = true)]
async fn the_dial_rate_of_a_failing_host_does_not_grow_with_the_callers() {
    for hosts in [&[A][..], &[A, B]] {
        for act in [REFUSE, Act::Hang, Act::Fail(MockError::WrongPassword)] {
            let mut dials = Vec::new();
            for callers in [1, 100] {
                let (mock, builder) = setup(hosts);
                mock.on_dial(A, act);
                let service = builder.max_conns(100).build().unwrap();
                traffic(&service, callers, ms(100), secs(12)).await;
                dials.push(mock.dials(A));
            }
            assert!(dials[1] <= dials[0] + 2, "{hosts:?} {act:?}: {dials:?}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn in_an_outage_callers_fail_at_once_and_hosts_are_redialled_twice_a_second() {
    for (mock, builder) in setups(&[A, B]) {
        let service = start(builder).await;
        mock.kill(A);
        mock.kill(B);
        sleep(secs(300)).await;
        let before = [A, B].map(|host| mock.dials(host));
        let uses = traffic(&service, 5, ms(20), secs(10)).await;
        assert!(
            uses.iter()
                .all(|one| one.host == Err(GetErrorKind::Unreachable))
        );
        assert_eq!(longest_wait(&uses), ms(0));
        for (host, before) in [A, B].into_iter().zip(before) {
            let dials = mock.dials(host) - before;
            assert!((16..=24).contains(&dials), "{dials}");
        }

        mock.on_dial(B, Act::Pass);
        traffic(&service, 1, ms(20), ms(520)).await;
        assert_eq!(get(&service).await.address().as_str(), B);
    }
}

#[tokio::test(start_paused = true)]
async fn callers_go_to_a_peer_with_room_and_come_back() {
    for (mock, builder) in setups(&[A, B]) {
        mock.at(A, |server| server.slots = Some(0));
        let service = start(builder).await;
        let uses = traffic(&service, 4, ms(10), secs(3)).await;
        assert_eq!(
            (served_by(&uses, B), longest_wait(&uses)),
            (uses.len(), ms(0))
        );
        mock.at(A, |server| server.slots = None);
        assert!(served_by(&traffic(&service, 4, ms(10), secs(5)).await, A) > 100);
    }
}

#[tokio::test(start_paused = true)]
async fn no_caller_fails_through_a_restart_and_dials_do_not_grow_with_their_number() {
    for (mock, builder) in setups(&[A, B]) {
        let service = start(builder.wait_for_hosts(true)).await;
        let restart = async {
            sleep(secs(1)).await;
            mock.kill(A);
            mock.kill(B);
            sleep(secs(10)).await;
            mock.on_dial(B, Act::Pass);
        };
        let (uses, ()) = tokio::join!(traffic(&service, 20, ms(100), secs(14)), restart);
        assert_all_served(&uses);
        assert!(longest_wait(&uses) < ms(10_800));
        assert!(mock.dials(A) < 60, "{}", mock.dials(A));
    }
}

fn refusing(hosts: &[String]) -> (Mock, ServiceBuilder<Mock>) {
    let (mock, builder) = setup(&[]);
    hosts.iter().for_each(|host| mock.on_dial(host, REFUSE));
    (mock, builder.hosts(hosts))
}

#[tokio::test(start_paused = true)]
async fn a_large_outage_is_reported_within_a_second_after_a_bounded_number_of_dials() {
    let hosts = names(3_000);
    let (mock, builder) = refusing(&hosts);
    let service = start(builder.prespawn_conns(0)).await;
    let (got, waited) = timed(service.get_conn()).await;
    let error = got.unwrap_err();
    assert_eq!(
        (error.kind(), error.failures().len()),
        (GetErrorKind::Unreachable, 16)
    );
    let dialled = hosts.iter().filter(|host| mock.dials(host) > 0).count();
    assert!(waited < secs(1) && dialled < 1_500, "{waited:?}, {dialled}");

    let (got, waited) = timed(service.get_conn()).await;
    assert_eq!(
        (got.unwrap_err().kind(), waited),
        (GetErrorKind::Unreachable, ms(0))
    );
    mock.on_dial(&hosts[2_999], Act::Pass);
    let uses = traffic(&service, 1, ms(10), secs(3)).await;
    assert_eq!(uses.last().unwrap().host.as_ref(), Ok(&hosts[2_999]));
}

#[tokio::test(start_paused = true)]
async fn one_good_host_in_a_large_fleet_is_found_even_if_it_is_slow() {
    for (prespawn, dial) in [(0, ms(0)), (1, ms(0)), (0, ms(900)), (1, ms(900))] {
        let hosts = names(500);
        let (mock, builder) = refusing(&hosts);
        mock.on_dial(&hosts[444], Act::Take(dial));
        let service = start(builder.prespawn_conns(prespawn)).await;
        assert_eq!(get(&service).await.host(), hosts[444]);
    }
}
