use super::*;

fn message(kind: u8, body: &str) -> Vec<u8> {
    let length = (body.len() as u32 + 4).to_be_bytes();
    [&[kind], &length[..], body.as_bytes()].concat()
}

/// Plays messages such as `>QBEGIN` (sent) and `<ZT` (received), in pieces of `size` bytes.
fn play(script: &[&str], size: usize) -> Session {
    let (mut session, now) = (Session::default(), Instant::now());
    session.received(&message(b'Z', "I"), now);
    session.start();
    for line in script {
        for piece in message(line.as_bytes()[1], &line[2..]).chunks(size) {
            if line.starts_with('>') {
                session.sending(piece, now)
            } else {
                session.received(piece, now)
            }
        }
    }
    session
}

#[test]
fn the_state_is_the_same_however_the_bytes_are_split() {
    let cases: &[(&[&str], bool, bool)] = &[
        (
            &[">QSELECT 'Z', 'a long text'\0", "<DZ....I", "<ZI"],
            true,
            true,
        ),
        (&[">QBEGIN\0"], false, false),
        (&[">QBEGIN\0", "<ZT", ">CSs0\0", ">S"], false, false),
        (&[">QBEGIN\0", "<ZT", ">QROLLBACK TO sp_1\0"], false, false),
        (&[">QBEGIN\0", "<ZT"], false, false),
        (&[">QBEGIN\0", "<ZT", ">QROLLBACK\0"], true, false),
        (&[">QBEGIN\0", ">QROLLBACK\0"], false, false),
        (&[">QROLLBACK; SELECT pg_sleep(9)\0"], false, false),
        (&[">B", ">E", ">S", "<ZI", ">CSs0\0", ">S"], true, true),
        (&[">B", ">E", ">S", "<Eoops"], true, false),
        (&[">B", ">E", ">S", "<Eoops", "<ZE"], false, false),
        (&[">B", ">E", ">S", "<G"], false, false),
        (&[">B", ">E", ">S", "<G", "<Eview", "<ZI"], false, true),
        (&[">B", ">S", "<G", ">c", ">S", "<Eview"], false, false),
        (
            &[">B", ">E", ">S", "<G", ">drow", ">c", ">S", "<ZI"],
            true,
            true,
        ),
    ];
    for (script, reusable, idle) in cases {
        for size in [1, 2, 5, 7, 100] {
            let mut session = play(script, size);
            let state = (session.release(), session.is_idle());
            assert_eq!(state, (*reusable, *idle), "{script:?} by {size}");
        }
    }
}

#[test]
fn an_error_is_put_down_to_read_only_only_in_the_transaction_that_asked() {
    const REFUSED: &str = "<EC25006\0";
    let (begin, rollback) = (">QBEGIN READ ONLY\0", ">QROLLBACK\0");
    let cases: &[(&[&str], bool)] = &[
        (&[begin, "<ZT", REFUSED, "<ZE", rollback, "<ZI"], true),
        (&[">Ps1\0 begin read only\0", ">S", "<ZI", REFUSED], true),
        (&[">QBEGIN\0", "<ZT", rollback, begin, "<ZI", REFUSED], true),
        (&[begin, "<ZT", rollback, "<ZI", REFUSED], false),
        (&[">QUPDATE notes SET text = 'READ ONLY'\0", REFUSED], false),
    ];
    for (script, asked) in cases {
        assert_eq!(play(script, 3).failed_read_only(), *asked, "{script:?}");
    }
}

#[test]
fn a_transaction_that_shows_after_the_release_is_orphaned() {
    let mut session = play(&[">QBEGIN; oops\0", "<Eoops"], 100);
    assert!(session.release());
    session.received(&message(b'Z', "E"), Instant::now());
    assert!(session.has_orphaned_transaction());
}

/// The milliseconds of server time in a script of one line a millisecond, in which `?` is
/// a read that found nothing and `.` is nothing at all.
fn server_millis(script: &[&str]) -> u128 {
    let (mut session, mut now) = (play(&[], 1), Instant::now());
    for line in script {
        match line.as_bytes() {
            [b'>', kind, ..] => session.sending(&message(*kind, &line[2..]), now),
            [b'<', kind, ..] => session.received(&message(*kind, &line[2..]), now),
            b"?" => session.found_nothing(|| now),
            _ => {}
        }
        now += Duration::from_millis(1);
    }
    session.take_exchanges(|| now).server_time.as_millis()
}

#[test]
fn server_time_runs_only_while_the_server_owes_an_answer() {
    let cases: &[(&[&str], u128)] = &[
        (&[">QBEGIN", "<ZT", "?", ".", ".", ">QCOMMIT", "<ZI"], 2),
        (&[">QLISTEN a", "<ZI", "?", "<Aa", "?", "."], 1),
        (&[">QTABLE big", "<Drow", ".", ".", "?", "<ZI"], 2),
        (&[">B", "<G", "?", ">drow", "?", ".", ">c", "<ZI"], 2),
        (&[">CSs0\0", ">S", "?", "<ZI"], 0),
        (&[">QSELECT pg_sleep(9)", "?", "."], 3),
    ];
    for (script, millis) in cases {
        assert_eq!(server_millis(script), *millis, "{script:?}");
    }
}

#[test]
fn of_several_errors_the_one_that_says_most_against_the_host_is_kept() {
    let long = format!("<ESERROR\0C53100\0M{}\0", "é".repeat(5000));
    for size in [1, 7, 100_000] {
        let mut session = play(&["<EC23505\0", &long, "<EC42601\0"], size);
        let error = session.take_exchanges(Instant::now).error.unwrap();
        assert_eq!(error.code().unwrap().code(), "53100");
        assert!(error.to_string().len() < 2 * ERROR_BYTES);
        assert!(session.take_exchanges(Instant::now).error.is_none());
    }
}
