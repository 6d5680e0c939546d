//! The sockets that this process has open.

use std::net::SocketAddrV4;

/// This process's open descriptors, each named as `socket:[inode]` if it is a socket.
pub fn descriptors() -> Vec<String> {
    let entries = std::fs::read_dir("/proc/self/fd").unwrap();
    let targets = entries.filter_map(|entry| std::fs::read_link(entry.ok()?.path()).ok());
    targets.map(|path| path.display().to_string()).collect()
}

/// The established connections to `server`, named as by [`descriptors`].
pub fn sockets_to(server: SocketAddrV4) -> Vec<String> {
    const ESTABLISHED: &str = "01";
    let ip = u32::from_ne_bytes(server.ip().octets());
    let remote = format!("{ip:08X}:{:04X}", server.port());
    let table = std::fs::read_to_string("/proc/self/net/tcp").unwrap();
    let rows = table.lines().map(|row| row.split_whitespace().collect());
    rows.filter(|row: &Vec<_>| row[2] == remote && row[3] == ESTABLISHED)
        .map(|row| format!("socket:[{}]", row[9]))
        .collect()
}
