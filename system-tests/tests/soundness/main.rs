//! A service against real sockets and real faults.

mod partition;
mod sockets;

use std::process::Command;

#[test]
fn a_short_soak_finds_no_wrong_reply_hang_or_leak() {
    let soak = Command::new(env!("CARGO_BIN_EXE_soak")).arg("5").output();
    let soak = soak.unwrap();
    let [report, objections] = [&soak.stdout, &soak.stderr].map(|out| String::from_utf8_lossy(out));
    assert!(soak.status.success(), "{report}{objections}");
    assert!(report.contains("wrong replies: 0\nhangs: 0\n"), "{report}");
}
