//! Tags and plain text out of markup. No tree is built, so depth costs nothing.

use html5gum::{DefaultEmitter, StartTag, Token, Tokenizer};
use tidings_match::text::{html, shorten};

/// In characters. Even in four-byte ones, an item then fits a NATS message of the default size.
const MAX_LINE: usize = 1000;
const MAX_TEXT: usize = 200_000;

/// Names come in lower case, and scripts and styles as text.
pub fn tokens(html: &str) -> impl Iterator<Item = Token> {
    let mut emitter = DefaultEmitter::default();
    emitter.naively_switch_states(true);
    Tokenizer::new_with_emitter(html, emitter).flatten()
}

/// Trimmed, and absent if blank.
pub fn attribute<'a>(tag: &'a StartTag<()>, name: &str) -> Option<&'a str> {
    Some(std::str::from_utf8(tag.attributes.get(name.as_bytes())?).ok()?.trim()).filter(|value| !value.is_empty())
}

fn collapse_whitespace(text: &str) -> String {
    let words = text.split(|c: char| c.is_whitespace() || c.is_control()).filter(|word| !word.is_empty());
    words.collect::<Vec<_>>().join(" ")
}

/// Plain text fit for a title or a name.
pub fn line(text: &str) -> String {
    shorten(&collapse_whitespace(text), MAX_LINE)
}

/// Plain text fit for a body: a paragraph to a line.
pub fn paragraphs(text: &str) -> String {
    let lines: Vec<_> = text.lines().map(collapse_whitespace).filter(|line| !line.is_empty()).collect();
    shorten(&lines.join("\n"), MAX_TEXT)
}

/// What a reader sees. The source's own line ends mean nothing, unless it has preformatted text.
pub fn visible(html: &str) -> String {
    let html = if html.contains("<pre") { html } else { &html.replace(['\r', '\n'], " ") };
    html::visible_text(html).0
}

/// What a reader should see of text that may or may not be HTML. Entities alone do not make `<U>` a tag.
pub fn visible_if_html(text: &str) -> String {
    if html::looks_like_html(&text.replace('&', " ")) || text.starts_with("<p>") || text.contains("<img ") {
        visible(text)
    } else {
        unescape(text)
    }
}

/// Decodes entities, if there are any, and leaves tags as text.
pub fn unescape(text: &str) -> String {
    let has_entities = html::looks_like_html(&text.replace('<', " "));
    if has_entities { html::visible_text(&text.replace('<', "&lt;")).0 } else { text.to_owned() }
}
