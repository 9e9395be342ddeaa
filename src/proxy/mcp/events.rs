//! Server-sent events: cutting a stream into events, and replacing an event's data
//! (HTML Standard, 9.2.6).

use std::mem;

use bytes::Bytes;

const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();

/// Cuts a stream into pieces that together are its bytes: each a whole event, or what lies between.
#[derive(Default)]
pub struct Splitter {
    held: Vec<u8>,
    /// Where the unfinished line begins in `held`.
    line_start: usize,
    after_carriage_return: bool,
}

impl Splitter {
    /// Takes from `chunk` up to the end of the next piece, or all of it if none ends there.
    pub fn next_piece(&mut self, chunk: &mut Bytes) -> Option<Event> {
        while !chunk.is_empty() {
            let end = chunk.iter().position(|byte| matches!(byte, b'\r' | b'\n'));
            let taken = chunk.split_to(end.map_or(chunk.len(), |end| end + 1));
            let completes_crlf = self.after_carriage_return && taken == b"\n"[..];
            self.after_carriage_return = taken.ends_with(b"\r");
            self.held.extend_from_slice(&taken);
            end?;

            let is_first_line = self.line_start == 0;
            let is_blank = self.held.len() == self.line_start + 1 && !completes_crlf;
            // A comment between events keeps the connection alive, and so must not wait for one.
            if is_blank || is_first_line && (completes_crlf || self.held.starts_with(b":")) {
                return Some(self.rest());
            }
            self.line_start = self.held.len();
        }
        None
    }

    /// The size of the unfinished event.
    pub fn held(&self) -> usize {
        self.held.len()
    }

    pub fn rest(&mut self) -> Event {
        self.line_start = 0;
        Event(mem::take(&mut self.held))
    }
}

/// An event as it was sent.
pub struct Event(Vec<u8>);

impl Event {
    pub fn message(data: &[u8]) -> Bytes {
        Self(b"event: message".to_vec()).with_data(data)
    }

    pub fn kind(&self) -> &[u8] {
        let kind = self.values_of(b"event").last();
        kind.filter(|kind| !kind.is_empty()).unwrap_or(b"message")
    }

    pub fn data(&self) -> Vec<u8> {
        self.values_of(b"data").collect::<Vec<_>>().join(&b'\n')
    }

    /// The same event, its id and all else, with other data.
    pub fn with_data(&self, data: &[u8]) -> Bytes {
        let mut event = Vec::with_capacity(self.0.len());
        for line in self.lines().filter(|line| field(line).0 != b"data") {
            event.extend([line, b"\n"].concat());
        }
        for line in lines(data) {
            event.extend([b"data: ", line, b"\n"].concat());
        }
        event.push(b'\n');
        event.into()
    }

    pub fn has_data(&self) -> bool {
        self.values_of(b"data").next().is_some()
    }

    pub fn as_sent(&self) -> &[u8] {
        &self.0
    }

    pub fn size(&self) -> usize {
        self.0.len()
    }

    pub fn unchanged(self) -> Bytes {
        self.0.into()
    }

    fn values_of<'a>(&'a self, wanted: &'a [u8]) -> impl Iterator<Item = &'a [u8]> {
        let fields = self.lines().map(field);
        fields.filter_map(move |(name, value)| (name == wanted).then_some(value))
    }

    fn lines(&self) -> impl Iterator<Item = &[u8]> {
        lines(self.0.strip_prefix(BYTE_ORDER_MARK).unwrap_or(&self.0))
    }
}

fn lines(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    let lines = text.split(|byte| matches!(byte, b'\r' | b'\n'));
    lines.filter(|line| !line.is_empty())
}

fn field(line: &[u8]) -> (&[u8], &[u8]) {
    let mut parts = line.splitn(2, |&byte| byte == b':');
    let name = parts.next().unwrap_or_default();
    let value = parts.next().unwrap_or_default();
    (name, value.strip_prefix(b" ").unwrap_or(value))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn pieces(stream: &str, chunk_size: usize) -> Vec<Event> {
        let mut splitter = Splitter::default();
        let mut pieces = Vec::new();
        for chunk in stream.as_bytes().chunks(chunk_size) {
            let mut chunk = Bytes::copy_from_slice(chunk);
            pieces.extend(std::iter::from_fn(|| splitter.next_piece(&mut chunk)));
        }
        pieces
    }

    #[test]
    fn a_comment_goes_out_at_once_and_an_unfinished_event_does_not() {
        let sent = pieces(": ping\r\ndata: half\r\n", 64);
        let sent: Vec<u8> = sent.into_iter().flat_map(Event::unchanged).collect();
        assert_eq!(sent, b": ping\r\n");
    }

    #[test]
    fn new_data_leaves_the_other_fields() {
        let event = pieces("\u{feff}data:a\r\nid: 7\r\ndata: b\r\nretry: 5\r\n\r\n", 64).remove(0);
        assert_eq!(
            (event.kind(), &*event.data()),
            (&b"message"[..], &b"a\nb"[..])
        );
        assert_eq!(
            event.with_data(b"x\ny"),
            "id: 7\nretry: 5\ndata: x\ndata: y\n\n"
        );
    }

    /// The kind and data of each event, by the standard's own steps.
    fn dispatched(stream: &str) -> Vec<(String, String)> {
        let stream = stream.strip_prefix('\u{feff}').unwrap_or(stream);
        let stream = stream.replace("\r\n", "\n").replace('\r', "\n");
        let (mut events, mut kind, mut data) = (Vec::new(), "", String::new());
        for line in stream
            .split_inclusive('\n')
            .filter_map(|it| it.strip_suffix('\n'))
        {
            let (name, value) = line.split_once(':').unwrap_or((line, ""));
            let value = value.strip_prefix(' ').unwrap_or(value);
            match name {
                "event" => kind = value,
                "data" => data.extend([value, "\n"]),
                _ if line.is_empty() => {
                    if data.pop().is_some() {
                        let kind = if kind.is_empty() { "message" } else { kind };
                        events.push((kind.into(), mem::take(&mut data)));
                    }
                    kind = "";
                }
                _ => {}
            }
        }
        events
    }

    fn assert_read_as_a_client_reads_it(stream: &str, chunk_size: usize) {
        let (whole, chunked) = (pieces(stream, usize::MAX), pieces(stream, chunk_size));
        assert!(
            whole
                .iter()
                .map(Event::as_sent)
                .eq(chunked.iter().map(Event::as_sent))
        );
        let text = |bytes: &[u8]| String::from_utf8(bytes.into()).unwrap();
        let events = chunked.iter().filter(|event| event.has_data());
        let read = events.map(|event| (text(event.kind()), text(&event.data())));
        assert_eq!(read.collect::<Vec<_>>(), dispatched(stream));
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn any_chunks_and_line_ends_give_the_same_events_and_bytes(
            events in prop::collection::vec(prop::collection::vec("[a-c:]{1,4}", 1..3), 1..5),
            end in prop::sample::select(vec!["\n", "\r\n", "\r"]),
            chunk_size in 1..20_usize,
        ) {
            let separator = format!("{end}:inside{end}data: ");
            let written = events.iter().map(|lines| {
                format!(":between{end}data: {}{end}{end}", lines.join(&separator))
            });
            let stream = written.collect::<Vec<_>>().concat();

            let pieces = pieces(&stream, chunk_size);
            let data: Vec<_> = pieces.iter().map(Event::data).filter(|data| !data.is_empty()).collect();
            let expected: Vec<_> = events.iter().map(|lines| lines.join("\n").into_bytes()).collect();
            prop_assert_eq!(data, expected);
            let bytes: Vec<u8> = pieces.into_iter().flat_map(Event::unchanged).collect();
            prop_assert_eq!(bytes, stream.into_bytes());
        }

        #[test]
        fn any_stream_is_read_as_a_client_reads_it(
            stream in "\u{feff}?((data|data|event|id|)(: ?[a: ]{0,2})?[\r\n]{1,3}){0,8}",
            chunk_size in 1..20_usize,
        ) {
            assert_read_as_a_client_reads_it(&stream, chunk_size);
        }
    }
}
