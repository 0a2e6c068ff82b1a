//! Near-duplicate detection, by MinHash over three-word shingles. A story is a group of near-duplicate items.

use std::collections::VecDeque;
use std::hash::BuildHasher;

use foldhash::HashMap;
use foldhash::quality::FixedState;
use jiff::{SignedDuration, Timestamp};
use smallvec::SmallVec;
use tidings_match::item::Document;

/// A signature keeps this many of an item's shingle hashes. It keeps the smallest, which are a uniform sample.
const SIGNATURE_SIZE: usize = 64;
/// A story is indexed under this many of its smallest hashes. Only items that share such a key are compared.
const KEYS_PER_STORY: usize = 6;
/// Each key lists only this many stories, the latest.
const MAX_STORIES_PER_KEY: usize = 8;
/// A body of at least this many words may have scattered edits and still be a duplicate. In a shorter body one word can
/// be the news, like the company in a dividend announcement, so a duplicate may only add or cut words.
const MIN_EDITABLE_WORDS: usize = 50;
/// A body of fewer words is not shingled. Its duplicates must be identical word for word, including the title.
const MIN_SHINGLED_WORDS: usize = 20;
/// Only this many words of the title, and of the body, are read.
const MAX_WORDS: usize = 2000;
/// A story accepts duplicates for this long after its first item.
pub const STORY_LIFETIME: SignedDuration = SignedDuration::from_hours(48);
/// Only this many stories are remembered, the latest.
pub const MAX_STORIES: usize = 10_000;

/// An item's bottom-k MinHash signature, with the other facts that duplicate detection uses.
pub struct MinHashSignature {
    /// The smallest shingle hashes, in ascending order.
    shingles: Box<[u32]>,
    /// The length of the body.
    words: usize,
    /// The hash of the source's name.
    source: Option<u32>,
    /// The hashes of the title's first words.
    title_words: Box<[u32]>,
}

/// How far two sets of shingles overlap, from 0 to 1.
#[derive(Debug, PartialEq)]
struct Overlap {
    /// The intersection's size over the union's.
    jaccard: f32,
    /// The intersection's size over the smaller set's.
    containment: f32,
}

impl MinHashSignature {
    /// Returns `None` for an item that is never treated as a duplicate: one with no words, or a short one with no id.
    /// The latter is taken to report an event that has happened again.
    pub fn of(document: &Document) -> Option<Self> {
        let hasher = FixedState::default();
        let [title, body] = document.text.each_ref().map(|passage| {
            let words = 0..passage.tokens.len().min(MAX_WORDS);
            words.map(|at| hasher.hash_one(passage.folded(at)) as u32).collect::<Vec<_>>()
        });
        if body.len() < MIN_EDITABLE_WORDS && document.item.is_anonymous() || title.len() + body.len() == 0 {
            return None;
        }
        let mut shingles: Vec<_> = match body.len() {
            ..MIN_SHINGLED_WORDS => vec![hasher.hash_one((&title, &body)) as u32],
            _ => body.windows(3).map(|shingle| hasher.hash_one(shingle) as u32).collect(),
        };
        shingles.sort_unstable();
        shingles.dedup();
        Some(Self {
            shingles: shingles[..shingles.len().min(SIGNATURE_SIZE)].into(),
            words: body.len(),
            source: document.item.source().map(|source| hasher.hash_one(source) as u32),
            title_words: title[..title.len().min(SIGNATURE_SIZE)].into(),
        })
    }

    fn keys(&self) -> &[u32] {
        &self.shingles[..self.shingles.len().min(KEYS_PER_STORY)]
    }

    /// Estimates the overlap of the two shingle sets from the smallest hashes of their union.
    fn overlap(&self, other: &Self) -> Overlap {
        let next = |signature: &Self, at: usize| signature.shingles.get(at).map_or(u64::MAX, |hash| u64::from(*hash));
        let (mut a, mut b) = (0, 0);
        let (mut either, mut both) = (0, 0);
        while either < SIGNATURE_SIZE && (a < self.shingles.len() || b < other.shingles.len()) {
            let (ours, theirs) = (next(self, a), next(other, b));
            a += usize::from(ours <= theirs);
            b += usize::from(theirs <= ours);
            either += 1;
            both += usize::from(ours == theirs);
        }
        Overlap { jaccard: both as f32 / either as f32, containment: both as f32 / a.min(b).max(1) as f32 }
    }

    fn is_duplicate_of(&self, other: &Self) -> bool {
        let Overlap { jaccard, containment } = self.overlap(other);
        let is_edit = self.words.min(other.words) >= MIN_EDITABLE_WORDS && jaccard >= 0.7;
        let is_cut_or_padded = containment >= 0.95 && jaccard >= 0.5;
        // Different sources give one text different titles. If a single source does so, the body is boilerplate, such
        // as a request to subscribe.
        let shared = self.title_words.iter().filter(|word| other.title_words.contains(word)).count();
        let is_boilerplate = self.source.is_some()
            && self.source == other.source
            && 4 * shared < 3 * self.title_words.len().max(other.title_words.len());
        // A very short item that the same source repeats reports an event that has happened again.
        let is_recurrence = self.words < MIN_SHINGLED_WORDS && self.source == other.source;
        (is_edit || is_cut_or_padded) && !is_boilerplate && !is_recurrence
    }
}

/// The first item of each recent story. A story is identified by that item's number.
#[derive(Default)]
pub struct StoryIndex {
    first_items: HashMap<u64, (Timestamp, MinHashSignature)>,
    order: VecDeque<u64>,
    by_key: HashMap<u32, SmallVec<[u64; 1]>>,
}

impl StoryIndex {
    /// Assigns item `number` to a story and returns the story. That is the number of the earlier item that it
    /// duplicates, or `number` itself if it starts a new story.
    pub fn assign(&mut self, number: u64, time: Timestamp, signature: MinHashSignature) -> u64 {
        let is_duplicate_of = |story: &u64| {
            self.first_items.get(story).is_some_and(|(first, other)| {
                time.duration_since(*first) < STORY_LIFETIME && signature.is_duplicate_of(other)
            })
        };
        let known =
            signature.keys().iter().filter_map(|key| self.by_key.get(key)).flatten().copied().find(is_duplicate_of);
        if let Some(story) = known {
            return story;
        }
        self.add(number, time, signature);
        number
    }

    /// Starts a story with this item without looking for duplicates. Evicts the oldest story if the table is full.
    pub fn add(&mut self, number: u64, time: Timestamp, signature: MinHashSignature) {
        if self.order.len() >= MAX_STORIES
            && let Some(oldest) = self.order.pop_front()
        {
            self.remove(oldest);
        }
        for key in signature.keys() {
            let stories = self.by_key.entry(*key).or_default();
            stories.insert(0, number);
            stories.truncate(MAX_STORIES_PER_KEY);
        }
        self.first_items.insert(number, (time, signature));
        self.order.push_back(number);
    }

    /// Removes the stories started by items after `number`. Call this when those items could not be stored.
    pub fn remove_after(&mut self, number: u64) {
        while let Some(last) = self.order.pop_back_if(|last| *last > number) {
            self.remove(last);
        }
    }

    fn remove(&mut self, number: u64) {
        for key in self.first_items.remove(&number).iter().flat_map(|(_, signature)| signature.keys()) {
            let stories = self.by_key.entry(*key).or_default();
            stories.retain(|story| *story != number);
            if stories.is_empty() {
                self.by_key.remove(key);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn signature(title: &str, body: &str) -> MinHashSignature {
        from("", title, body)
    }

    fn from(source: &str, title: &str, body: &str) -> MinHashSignature {
        let item = json!({"id": 1, "source": source, "title": title, "body": body}).try_into().unwrap();
        MinHashSignature::of(&Document::new(item, Timestamp::UNIX_EPOCH)).unwrap()
    }

    fn words(numbers: std::ops::Range<usize>) -> String {
        numbers.map(|number| format!("w{number} ")).collect()
    }

    #[test]
    fn a_copy_may_differ_in_headline_case_and_credits_but_not_in_substance() {
        let mut stories = StoryIndex::default();
        let now = Timestamp::UNIX_EPOCH;
        let placed = [
            (signature("Port shut", &words(0..200)), now),
            (
                signature(
                    "Fog closes harbour",
                    &format!("(WIRE) {} All rights reserved.", words(0..200).to_uppercase()),
                ),
                now,
            ),
            (signature("Port shut", &words(100..300)), now),
            (signature("Acme sets dividend", "20 cents a share, paid in April"), now),
            (signature("Apex sets dividend", "20 cents a share, paid in April"), now),
            (from("paper", "ACME sets dividend", "20 cents a share, paid in April."), now),
            (signature("Port shut", &words(0..200)), now + STORY_LIFETIME),
        ];
        let placed: Vec<_> =
            (1..).zip(placed).map(|(at, (signature, time))| stories.assign(at, time, signature)).collect();
        assert_eq!(placed, [1, 1, 3, 4, 5, 4, 7]);
        stories.remove_after(4);
        assert_eq!(stories.assign(8, now, from("paper", "Apex sets dividend", "20 cents a share, paid in April")), 8);
        assert_eq!(stories.assign(9, now, signature("Acme sets dividend", "20 cents a share, paid in April")), 9);
    }

    #[test]
    fn a_short_duplicate_may_add_words_but_not_change_them_and_boilerplate_is_no_duplicate() {
        let first = from("wire", "Port of Averlin shut by fog", &words(0..30));
        assert!(from("paper", "Fog closes harbour", &format!("(Wire) {}", words(0..30))).is_duplicate_of(&first));
        assert!(from("wire", "Update: Port of Averlin shut by fog", &words(0..30)).is_duplicate_of(&first));
        assert!(
            !from("paper", "Port of Averlin shut by fog", &words(0..30).replace("w15", "not")).is_duplicate_of(&first)
        );
        assert!(!from("wire", "Port of Dunmere hit by strike", &words(0..30)).is_duplicate_of(&first));
    }

    #[test]
    fn overlap_is_exact_when_the_signatures_hold_every_shingle() {
        // Each has 50 shingles, of which 40 are shared.
        let overlap = signature("", &words(0..52)).overlap(&signature("", &words(10..62)));
        assert_eq!(overlap, Overlap { jaccard: 40.0 / 60.0, containment: 40.0 / 50.0 });
    }
}
