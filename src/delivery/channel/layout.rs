//! Lays out a message, and fits it into a channel's size limits.

use super::sanitize::{ZERO_WIDTH_SPACE, safe_url, single_line};
use super::{Message, Story};

pub const MORE_LABEL: &str = "More like this";
pub const LESS_LABEL: &str = "Not this";

/// A longer link is left out, because it would crowd out other stories. The reader can find it in the inbox.
const MAX_LINK_BYTES: usize = 2000;

/// A story prepared for display. Each text is one line and is not yet escaped. The links are safe in any markup.
pub struct Card {
    /// The title, or else the start of the snippet, or else "Untitled".
    pub title: String,
    pub url: Option<String>,
    pub snippet: String,
    /// The source, the number of copies and the matching profiles.
    pub byline: String,
    pub more: String,
    pub less: String,
    pub follows: bool,
}

impl Card {
    /// Shortens each line to `max_chars` characters.
    pub fn new(story: &Story, max_chars: usize) -> Self {
        let mut title = single_line(&story.title, max_chars);
        let mut snippet = single_line(&story.snippet, max_chars);
        if title.is_empty() {
            title = if snippet.is_empty() { "Untitled".into() } else { single_line(&snippet, 80) };
        }
        if snippet == title || story.follows {
            snippet.clear();
        }
        let source = match (single_line(story.source.as_deref().unwrap_or_default(), 60), story.copies) {
            (source, 0) => source,
            (source, copies) if source.is_empty() => format!("this copy and {copies} more"),
            (source, copies) => format!("{source} and {copies} more"),
        };
        let byline = [
            if story.follows { "Same story".into() } else { String::new() },
            source,
            single_line(&story.profiles.join(", "), 100),
        ];
        let byline: Vec<_> = byline.into_iter().filter(|part| !part.is_empty()).collect();
        Self {
            title,
            url: story.url.as_deref().and_then(safe_url),
            snippet,
            byline: single_line(&byline.join(" · "), max_chars),
            follows: story.follows,
            more: safe_url(&story.more).unwrap_or_default(),
            less: safe_url(&story.less).unwrap_or_default(),
        }
    }
}

/// The part of a message that is sent.
pub struct Page<'a> {
    /// The heading, which is never empty and has at most 200 characters.
    pub heading: &'a str,
    pub cards: &'a [Card],
    /// The number of stories that are not shown.
    pub omitted: usize,
    pub inbox: &'a str,
}

/// A channel's markup: `text` escapes text, and `link` formats a link from its label and URL. Both take unescaped
/// input.
pub struct Markup {
    pub text: fn(&str) -> String,
    pub link: fn(&str, &str) -> String,
}

impl Page<'_> {
    /// Returns the label of the closing link to the inbox.
    pub fn inbox_label(&self) -> String {
        if self.omitted == 0 { "Open the inbox".into() } else { format!("and {} more in the inbox", self.omitted) }
    }

    /// Formats the page as a chat message. The first link leads to the inbox, because some services always preview it.
    pub fn to_markup(&self, Markup { text, link }: &Markup) -> String {
        let mut paragraphs = vec![link(self.heading, self.inbox)];
        for card in self.cards {
            let title = card.url.as_ref().map_or_else(|| text(&card.title), |url| link(&card.title, url));
            let votes = format!("{} · {}", link(MORE_LABEL, &card.more), link(LESS_LABEL, &card.less));
            paragraphs.push(lines([title, text(&card.snippet), text(&card.byline), votes]));
        }
        if self.omitted > 0 {
            paragraphs.push(link(&self.inbox_label(), self.inbox));
        }
        paragraphs.join("\n\n")
    }
}

/// Joins the non-empty parts with line ends.
pub fn lines(parts: impl IntoIterator<Item = String>) -> String {
    parts.into_iter().filter(|part| !part.is_empty()).collect::<Vec<_>>().join("\n")
}

/// Renders as many stories as fit, up to `max_stories`. `render` returns its output and whether that is within the
/// channel's limits.
///
/// If not even one story fits, its text is shortened, then its link is dropped, and finally the story is omitted.
pub fn fit<T>(message: &Message, max_stories: usize, render: impl Fn(&Page) -> (T, bool)) -> T {
    let inbox = safe_url(&message.inbox).unwrap_or_default();
    let attempt = |cards: &[Card], max_chars: usize| {
        // `=?` would open an encoded word in a mail's subject or an ntfy title.
        let heading = single_line(&message.heading.replace("=?", &format!("={ZERO_WIDTH_SPACE}?")), max_chars.min(200));
        let heading = if heading.is_empty() { "Tidings" } else { &heading };
        let omitted = message.omitted.saturating_add(message.stories.len() - cards.len());
        render(&Page { heading, cards, omitted, inbox: &inbox })
    };
    let stories = &message.stories[..max_stories.min(message.stories.len())];
    let usual = if stories.len() == 1 { 500 } else { 240 };
    for (max_chars, max_link_bytes) in [(usual, MAX_LINK_BYTES), (120, MAX_LINK_BYTES), (120, 0), (40, 0)] {
        let mut cards: Vec<_> = stories.iter().map(|story| Card::new(story, max_chars)).collect();
        for card in &mut cards {
            if card.url.as_ref().is_some_and(|url| url.len() > max_link_bytes) {
                card.url = None;
            }
        }
        // Try all the stories first. They may fit where one fewer would not, because no line then counts the omitted
        // ones.
        if let (all, true) = attempt(&cards, max_chars) {
            return all;
        }
        let tries = (1..cards.len()).map(|count| attempt(&cards[..count], max_chars));
        if let Some((some, _)) = tries.take_while(|(_, fits)| *fits).last() {
            return some;
        }
    }
    attempt(&[], 40).0
}
