use super::*;

/// The body with its trailers, what would come next, whether the socket stays, and the bytes left.
type Read = (String, Rest, bool, usize);

fn read(bytes: &[u8], piece_size: usize) -> Result<Read, ReadError> {
    let (mut reader, mut has_head, mut body) =
        (Reader::new(&Limits::default()), false, String::new());
    for piece in bytes.chunks(piece_size) {
        reader.input.extend_from_slice(piece);
        has_head = has_head || reader.head(false)?.is_some();
        while has_head && let Some(frame) = reader.frame()? {
            body += &match frame.into_data() {
                Ok(data) => data.escape_ascii().to_string(),
                Err(frame) => format!("{:?}", frame.trailers_ref().unwrap()),
            };
        }
    }
    Ok((body, reader.rest, reader.keeps_alive, reader.input.len()))
}

/// Checks that the result is the same however the bytes are split.
fn read_in_all_pieces(text: &str) -> Result<Read, ReadError> {
    let whole = read(text.as_bytes(), text.len());
    for size in 1..text.len().min(100) {
        assert_eq!(
            read(text.as_bytes(), size),
            whole,
            "{text:?} in pieces of {size}"
        );
    }
    whole
}

const CHUNKED: &str = "HTTP/1.1 200 OK\r\ntransfer-encoding: chunked\r\n\r\n";

#[test]
fn a_body_ends_where_rfc_9112_says() {
    use Rest::{Nothing, UntilClose};
    let chunks = "\r\n\r\n2;a=b\r\nok\r\n0\r\n\r\n";
    for (text, body, rest, stays, left) in [
        (
            "1.1 200 OK\r\ncontent-length: 2\r\n\r\nokX",
            "ok",
            Nothing,
            true,
            1,
        ),
        (
            "1.1 200\ncontent-length: 2, 2\nContent-Length: 2\n\nok",
            "ok",
            Nothing,
            true,
            0,
        ),
        (
            "1.1 200 OK\r\ncontent-length: 9\r\n\r\nok",
            "ok",
            Rest::Bytes(7),
            true,
            0,
        ),
        ("1.1 200 OK\r\n\r\nok", "ok", UntilClose, false, 0),
        (
            "1.1 204 OK\r\ncontent-length: 2\r\n\r\n",
            "",
            Nothing,
            true,
            0,
        ),
        (
            "1.1 304 OK\r\ntransfer-encoding: chunked\r\n\r\n",
            "",
            Nothing,
            true,
            0,
        ),
        (
            "1.1 204 OK\r\nconnection: a, Close\r\n\r\n",
            "",
            Nothing,
            false,
            0,
        ),
        ("1.0 204 OK\r\n\r\n", "", Nothing, false, 0),
        (
            "1.0 204 OK\r\nconnection: Keep-Alive\r\n\r\n",
            "",
            Nothing,
            true,
            0,
        ),
        (
            "1.1 200 OK\r\ntransfer-encoding: chunked, gzip\r\n\r\nok",
            "ok",
            UntilClose,
            false,
            0,
        ),
        (
            &format!("1.1 200 OK\r\ntransfer-encoding: gzip, Chunked{chunks}"),
            "ok",
            Nothing,
            true,
            0,
        ),
        (
            &format!("1.1 200 OK\r\ncontent-length: 1\r\ntransfer-encoding: chunked{chunks}"),
            "ok",
            Nothing,
            false,
            0,
        ),
    ] {
        let found = read_in_all_pieces(&format!("\r\nHTTP/{text}"));
        assert_eq!(found, Ok((body.to_owned(), rest, stays, left)), "{text:?}");
    }
}

#[test]
fn trailers_follow_the_last_chunk() {
    let text = format!("{CHUNKED}1\r\na\r\nA\r\n0123456789\r\n0\r\nsum: 7\r\n\r\n");
    let (body, rest, ..) = read_in_all_pieces(&text).unwrap();
    assert_eq!(
        (&*body, rest),
        (r#"a0123456789{"sum": "7"}"#, Rest::Nothing)
    );
}

#[test]
fn framing_that_could_be_read_in_two_ways_is_refused() {
    let lengths = [
        "2, 3",
        "2\r\ncontent-length: 3",
        "+2",
        "-2",
        "0x2",
        "",
        "99999999999999999999",
    ];
    let heads =
        lengths.map(|length| format!("HTTP/1.1 200 OK\r\ncontent-length: {length}\r\n\r\n"));
    let chunks = [
        "\r\n",
        "+2\r\n",
        "2\nok",
        "2;a\nb\r\n",
        "2\r\nokay\r\n",
        "10000000000000000\r\n",
    ];
    let bodies = chunks.map(|chunks| format!("{CHUNKED}{chunks}"));
    for text in heads
        .iter()
        .chain(&bodies)
        .chain([&CHUNKED.replace("1.1", "1.0")])
    {
        assert!(
            matches!(read_in_all_pieces(text), Err(ReadError::Invalid(_))),
            "{text:?}"
        );
    }
}

#[test]
fn an_endless_line_is_refused_at_its_limit() {
    let endless =
        |start: &str, length| read((start.to_owned() + &"a".repeat(length)).as_bytes(), 4096);
    assert_eq!(
        endless("HTTP/1.1 200 OK\r\n", 512 << 10),
        Err(ReadError::TooLong)
    );
    assert_eq!(
        endless(&format!("{CHUNKED}0\r\n"), 512 << 10),
        Err(ReadError::TooLong)
    );
    assert!(endless(&format!("{CHUNKED}1;"), MAX_CHUNK_LINE).is_err());
    assert_eq!(endless("SSH", 0), Err(ReadError::NotHttp));
}
