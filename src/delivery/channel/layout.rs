//! How much of a message is shown, and in what order.

use super::sanitize::{ZERO_WIDTH_SPACE, safe_url, single_line};
use super::{Message, Story};

pub const MORE_LABEL: &str = "More like this";
pub const LESS_LABEL: &str = "Not this";

/// In bytes. A longer link would crowd out other stories, so the reader gets it from the inbox.
const MAX_LINK_BYTES: usize = 2000;

/// A story as single lines, not yet escaped, and links that are safe in any markup.
pub struct Card {
    /// Never empty.
    pub title: String,
    pub url: Option<String>,
    pub snippet: String,
    /// Source, copies and profiles.
    pub byline: String,
    pub more: String,
    pub less: String,
    pub follows: bool,
}

impl Card {
    /// No line is longer than `max_chars` characters.
    pub fn new(story: &Story, max_chars: usize) -> Self {
        let (mut title, mut snippet) = (single_line(&story.title, max_chars), single_line(&story.snippet, max_chars));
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
    /// Never empty, and at max_stories 200 characters.
    pub heading: &'a str,
    pub cards: &'a [Card],
    /// Stories that are not shown.
    pub omitted: usize,
    pub inbox: &'a str,
}

/// How a channel writes text, and a link from its label and URL. Both are given unescaped text.
pub struct Markup {
    pub text: fn(&str) -> String,
    pub link: fn(&str, &str) -> String,
}

impl Page<'_> {
    /// The label of the closing link to the inbox.
    pub fn inbox_label(&self) -> String {
        if self.omitted == 0 { "Open the inbox".into() } else { format!("and {} more in the inbox", self.omitted) }
    }

    /// A chat message. Its first link, which some services insist on previewing, is to the inbox.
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

/// Those that are not empty, one below another.
pub fn lines(parts: impl IntoIterator<Item = String>) -> String {
    parts.into_iter().filter(|part| !part.is_empty()).collect::<Vec<_>>().join("\n")
}

/// Renders as many of the first `max_stories` stories as fit; `render` also says whether its result does.
/// If not even one fits, its text is cut, then its own link goes, and at worst the story does.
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
            card.url.take_if(|url| url.len() > max_link_bytes);
        }
        // All of them may fit where one fewer does not, since nothing is then said of the rest.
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
