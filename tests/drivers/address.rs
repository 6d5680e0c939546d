use banditpool::{Address, NetDriver, Service};
use proptest::prelude::*;

use crate::support::printed;

#[test]
fn addresses_are_taken_as_people_type_them() {
    for (typed, meant) in [
        ("  db:5432\n", "db:5432"),
        ("DB.Example.COM:80", "db.example.com:80"),
        ("db.example.com.:80", "db.example.com:80"),
        ("\u{feff}my_host-1:080", "my_host-1:80"),
        ("[::1]:80", "[::1]:80"),
        ("[2001:DB8:0:0::1]:80", "[2001:db8::1]:80"),
        ("[::ffff:127.0.0.1]:80", "127.0.0.1:80"),
        (" /run/My Socket ", "/run/My Socket"),
    ] {
        let address: Address = typed.parse().unwrap();
        assert_eq!(address.to_string(), meant);
        assert_eq!(address, meant.parse().unwrap());
    }
}

#[test]
fn a_mistake_is_named_and_the_right_form_shown() {
    for (typed, named, form) in [
        ("", "empty", "host:port"),
        ("db", "port is missing", "host:port"),
        ("db:", "port is missing", "host:port"),
        ("db:0", "1 to 65535", "host:port"),
        ("db:65536", "1 to 65535", "host:port"),
        ("redis://db:6379", "URL", "host:port"),
        ("host=db port=1", "connection string", "host:port"),
        ("a:1,b:2", "several", "host:port"),
        ("a b", "several", "host:port"),
        (r#"["a:1", "b:2"]"#, "several", "host:port"),
        ("a:1,", "stray", "host:port"),
        ("db : 5432", "stray", "host:port"),
        ("'db:5432'", "quote", "host:port"),
        ("::1", "brackets", "[::1]:5432"),
        ("::1:80", "brackets", "[::1]:5432"),
        ("[::1]", "port", "[::1]:5432"),
        ("10.1:80", "four numbers", "192.0.2.7:5432"),
        ("a..b:80", "labels", "host:port"),
    ] {
        let message = typed.parse::<Address>().unwrap_err().to_string();
        assert!(
            message.contains(named) && message.contains(form),
            "{typed}: {message}"
        );
    }
}

#[test]
fn a_list_in_one_entry_is_called_a_list_and_works_once_split() {
    for pair in [
        ["a.test:1", "b.test:2"],
        ["[::1]:1", "10.0.0.1:2"],
        ["/run/a", "/run/b"],
        ["a:1", "/run/b"],
        ["/run/a", "b:1"],
    ] {
        for separator in [",", ", ", " , ", ";", "; ", " ", "\t", "\n", "\r\n", ",\n"] {
            let typed = pair.join(separator);
            let message = typed.parse::<Address>().unwrap_err().to_string();
            assert!(message.contains("several hosts"), "{typed:?}: {message}");
            if separator.contains(',') {
                let split = typed
                    .split(',')
                    .map(|part| part.parse::<Address>().unwrap().to_string());
                assert_eq!(split.collect::<Vec<_>>(), pair);
            }
        }
    }
}

#[test]
fn a_pasted_password_is_not_echoed() {
    for typed in [
        "postgres://ann:MARKER@db/shop",
        "ann:MARKER@db:5432",
        "ann:MARKER",
        "a:1 ann:MARKER",
        "a:1,ann:MARKER@db:5432",
        "ann:MARKER:5432",
        "ann:[MARKER]",
        "db:5432:shop:ann:MARKER",
        "password=MARKER",
    ] {
        let shown = printed(&typed.parse::<Address>().unwrap_err());
        assert!(!shown.contains("MARKER"), "{shown}");
    }
}

#[tokio::test]
async fn equal_hosts_count_once() {
    let service = Service::builder("same", NetDriver::tcp())
        .hosts(["localhost:1", " LOCALHOST.:1 ", "[::1]:1", "[0::0:1]:1"])
        .prespawn_conns(0)
        .build()
        .unwrap();
    assert_eq!(service.status().hosts.len(), 2);
    assert!(service.remove("LocalHost:1"));
}

proptest! {
    #[test]
    fn what_parses_displays_as_itself(text in r"[ \[a-cA-F0-9:./%é-]{0,12}\]?(:[0-9]{1,5})?") {
        if let Ok(address) = text.parse::<Address>() {
            prop_assert_eq!(address.to_string().parse::<Address>(), Ok(address));
        }
    }
}
