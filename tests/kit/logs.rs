//! Captures what the library logs on the calling thread.

use std::cell::RefCell;
use std::fmt::{Debug, Write};
use std::sync::Once;

use tracing::field::Field;
use tracing::{Event, Metadata, Subscriber, span};

thread_local! {
    static LINES: RefCell<Vec<String>> = const { RefCell::new(Vec::new()) };
    static SPANS: RefCell<Vec<String>> = const { RefCell::new(Vec::new()) };
}

/// Every test calls this before it builds a service. tracing remembers for good that a log
/// statement had no listener, so a subscriber for one test alone could miss lines.
pub fn install() {
    static INSTALL: Once = Once::new();
    INSTALL.call_once(|| tracing::subscriber::set_global_default(Capture).unwrap());
}

/// The lines logged since the last call, each starting with its level.
pub fn take() -> Vec<String> {
    LINES.take()
}

/// The name and fields of each span so far. Call it only while none is open.
pub fn take_spans() -> Vec<String> {
    SPANS.take()
}

fn fields(line: &mut String) -> impl FnMut(&Field, &dyn Debug) {
    move |field, value| write!(line, " {field}={value:?}").unwrap()
}

struct Capture;

impl Subscriber for Capture {
    fn enabled(&self, metadata: &Metadata<'_>) -> bool {
        metadata.target().starts_with("banditpool")
    }

    fn event(&self, event: &Event<'_>) {
        let mut line = event.metadata().level().to_string();
        event.record(&mut fields(&mut line));
        LINES.with_borrow_mut(|lines| lines.push(line));
    }

    fn new_span(&self, span: &span::Attributes<'_>) -> span::Id {
        let mut line = span.metadata().name().to_owned();
        span.record(&mut fields(&mut line));
        SPANS.with_borrow_mut(|spans| {
            spans.push(line);
            span::Id::from_u64(spans.len() as u64)
        })
    }

    fn record(&self, id: &span::Id, values: &span::Record<'_>) {
        SPANS.with_borrow_mut(|spans| {
            // On a runtime of many threads, the span may be another thread's.
            if let Some(line) = spans.get_mut(id.into_u64() as usize - 1) {
                values.record(&mut fields(line));
            }
        });
    }

    fn record_follows_from(&self, _: &span::Id, _: &span::Id) {}
    fn enter(&self, _: &span::Id) {}
    fn exit(&self, _: &span::Id) {}
}
