//! Turns a file, as any editor saves it, into text with `\n` line ends.

use std::char::REPLACEMENT_CHARACTER;

/// Bytes that are not text become U+FFFD, which is harmless in a comment and is refused,
/// with its line, in a value.
pub(in crate::integrations::proxy) fn decode(file: &[u8]) -> String {
    // Without a byte-order mark, the zeros of a first ASCII character tell the encoding.
    let text = match file {
        [0xff, 0xfe, 0, 0, ..] | [1..=0x7f, 0, 0, 0, ..] => utf32(file, u32::from_le_bytes),
        [0, 0, ..] => utf32(file, u32::from_be_bytes),
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => utf16(file, u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => utf16(file, u16::from_be_bytes),
        _ => String::from_utf8_lossy(file).into_owned(),
    };
    text.trim_start_matches('\u{feff}')
        .trim_end_matches(['\0', '\u{1a}'])
        .replace("\r\r\n", "\n")
        .replace("\r\n", "\n")
        .replace('\r', "\n")
}

fn utf16(file: &[u8], unit: fn([u8; 2]) -> u16) -> String {
    let (units, cut) = file.as_chunks();
    char::decode_utf16(units.iter().copied().map(unit))
        .map(|c| c.unwrap_or(REPLACEMENT_CHARACTER))
        .chain(cut.first().map(|_| REPLACEMENT_CHARACTER))
        .collect()
}

fn utf32(file: &[u8], unit: fn([u8; 4]) -> u32) -> String {
    let (units, cut) = file.as_chunks();
    units
        .iter()
        .map(|&bytes| char::from_u32(unit(bytes)).unwrap_or(REPLACEMENT_CHARACTER))
        .chain(cut.first().map(|_| REPLACEMENT_CHARACTER))
        .collect()
}
