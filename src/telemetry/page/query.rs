//! What a request's query string asks for.

/// The most hosts that one service has in a report.
pub(super) const MOST_ROWS: usize = 1_000;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Format {
    Html,
    Css,
    Js,
    Json,
}

#[derive(Debug, PartialEq, thiserror::Error)]
pub(super) enum QueryError {
    #[error("format must be json, or be left out")]
    Format,
    #[error("limit must be a number from 0 to {MOST_ROWS}")]
    Limit,
}

#[derive(Debug, PartialEq)]
pub(super) struct Query {
    pub(super) format: Format,
    pub(super) limit: usize,
    /// Lower-case text that a host's address, name or state must contain.
    pub(super) find: String,
}

impl Query {
    /// Other parameters are ignored: they may be meant for the server that the page is mounted in.
    pub(super) fn parse(text: &str) -> Result<Self, QueryError> {
        let mut query = Self {
            format: Format::Html,
            limit: MOST_ROWS,
            find: String::new(),
        };
        for pair in text.split('&').filter_map(|pair| pair.split_once('=')) {
            match pair {
                ("format", "css") => query.format = Format::Css,
                ("format", "js") => query.format = Format::Js,
                ("format", "json") => query.format = Format::Json,
                ("format", _) => return Err(QueryError::Format),
                ("limit", limit) => {
                    let limit = limit.parse().ok().filter(|&limit| limit <= MOST_ROWS);
                    query.limit = limit.ok_or(QueryError::Limit)?;
                }
                ("find", find) => {
                    let find = find.replace('+', " ");
                    let find = percent_encoding::percent_decode_str(&find).decode_utf8_lossy();
                    query.find = find.to_ascii_lowercase();
                }
                _ => {}
            }
        }
        Ok(query)
    }
}
