//! From the messages of a stream to items and judgements, and to dead letters for what is refused.

use std::collections::VecDeque;
use std::time::Duration;

use anyhow::Result;
use tidings_formats::{BATCH_BYTES, Batches, Hints, Shape, read_all};
use tidings_match::item::{MAX_BYTES, Mapping};
use tidings_match::text::{encoding, plainly, shorten};
use tracing::warn;

use super::Daemon;
use super::items::{Incoming, Origin};
use crate::nats::{Inlet, Letter, Nats};

/// A dead letter's reason names no more of its records than this.
const REASONS: usize = 50;
const FEEDBACK_AT_ONCE: usize = 1000;

fn hints(letter: &Letter) -> Hints {
    let media_type = letter.media_type.as_deref().unwrap_or_default();
    let (shape, encoding) = (Shape::of_media_type(media_type), encoding::declared(media_type.as_bytes()));
    Hints { shape, encoding, name: None, limit: Some(4 * MAX_BYTES) }
}

/// What was wrong with one message's records.
#[derive(Default)]
struct Refusals {
    records: usize,
    refused: usize,
    first: Vec<(usize, String)>,
}

impl Refusals {
    fn note(&mut self, fault: Option<String>) {
        if let Some(fault) = fault {
            self.first.extend((self.refused < REASONS).then_some((self.records, fault)));
            self.refused += 1;
        }
        self.records += 1;
    }

    /// Why the message is a dead letter, if it is one.
    fn reason(mut self, letter: &Letter) -> Option<String> {
        if letter.payload.trim_ascii().is_empty() {
            return Some("the message is empty".into());
        }
        if self.records == 1 || self.refused == 0 {
            return self.first.pop().map(|(_, fault)| fault);
        }
        let faults: Vec<_> = self.first.iter().map(|(index, fault)| format!("index {index}: {fault}")).collect();
        Some(format!("{} of {} refused, the rest taken; {}", self.refused, self.records, faults.join("; ")))
    }
}

/// One message's items, a batch at a time, each with about how many bytes it takes.
pub struct LetterItems<'a> {
    letter: &'a Letter,
    mapping: Option<&'a Mapping>,
    batches: Batches<'a>,
    refusals: Refusals,
}

impl<'a> LetterItems<'a> {
    pub fn new(letter: &'a Letter, mapping: &'a Mapping) -> Self {
        let batches = Batches::new(&letter.payload, hints(letter), mapping);
        Self { letter, mapping: (!letter.is_mapped).then_some(mapping), batches, refusals: Refusals::default() }
    }
}

impl Iterator for LetterItems<'_> {
    type Item = (Vec<Incoming>, usize);

    fn next(&mut self) -> Option<Self::Item> {
        let ((records, bytes), mut items, unmapped) = (self.batches.next()?, Vec::new(), Mapping::default());
        for record in records {
            let item = record.into_item(self.mapping.unwrap_or(&unmapped));
            self.refusals.note(item.as_ref().err().map(ToString::to_string));
            items.extend(item.map(|item| Incoming::new(item, self.letter.time, self.letter.is_backlog)));
        }
        Some((items, bytes))
    }
}

impl Daemon {
    /// `name` is that of the stream's position. Items up to `reread` are matched even if they are stored.
    pub(super) async fn take_item_letters(
        &self,
        nats: &Nats,
        letters: &[Letter],
        name: &str,
        reread: u64,
    ) -> Result<()> {
        let Some(last) = letters.last() else { return Ok(()) };
        let (mut waiting, mut waiting_bytes, mut dead) = (VecDeque::new(), 0, Vec::new());
        for letter in letters {
            let mut batches = LetterItems::new(letter, &self.mapping);
            for (mut items, bytes) in &mut batches {
                if letter.position.sequence <= reread {
                    items.iter_mut().for_each(Incoming::reread);
                }
                waiting.extend(items);
                waiting_bytes += bytes;
                if waiting_bytes > 2 * BATCH_BYTES {
                    self.take(std::mem::take(&mut waiting), Origin::Stream(None)).await?;
                    waiting_bytes = 0;
                }
            }
            if let Some(warning) = batches.batches.warning {
                warn!(subject = letter.subject, sequence = letter.position.sequence, "{warning}");
            }
            dead.extend(
                batches.refusals.reason(letter).filter(|_| self.shard().is_desk()).map(|reason| (letter, reason)),
            );
        }
        // Before the position moves past them, so that a crash in between loses none.
        self.keep_dead_letters(nats, Inlet::Items, dead).await?;
        self.take(waiting, Origin::Stream(Some((name.into(), last.position.clone())))).await.map(drop)
    }

    pub(super) async fn take_feedback_letters(&self, nats: &Nats, letters: &[Letter], name: String) -> Result<()> {
        let Some(position) = letters.last().map(|letter| letter.position.clone()) else { return Ok(()) };
        let (mut rest, mut dead) = (letters.iter(), Vec::new());
        while rest.len() > 0 {
            let (mut records, mut counts) = (Vec::new(), Vec::new());
            while records.len() < FEEDBACK_AT_ONCE
                && let Some(letter) = rest.next()
            {
                let (read, _) =
                    read_all(&letter.payload, Hints { shape: Some(Shape::Json), ..hints(letter) }, &self.mapping);
                counts.push((letter, read.len()));
                records.extend(read);
            }
            let mut outcomes = self.take_feedback(records, None, Duration::MAX).await?.into_iter();
            for (letter, count) in counts {
                let mut refusals = Refusals::default();
                for outcome in outcomes.by_ref().take(count) {
                    refusals.note(outcome.err().map(|refusal| refusal.to_string()));
                }
                dead.extend(refusals.reason(letter).map(|reason| (letter, reason)));
            }
        }
        self.keep_dead_letters(nats, Inlet::Feedback, dead).await?;
        // Giving the same judgements again in the same order changes nothing, so the position can follow them.
        self.change(move |core| core.store.set_position(&name, &position)).await
    }

    /// Puts refused messages on NATS. If NATS will not have them they go in the database, and hold nothing up.
    async fn keep_dead_letters(&self, nats: &Nats, inlet: Inlet, dead: Vec<(&Letter, String)>) -> Result<()> {
        let mut is_refused = false;
        for (letter, reason) in dead {
            let (subject, sequence) = (letter.subject.clone(), letter.position.sequence);
            let reason = shorten(&reason.replace(char::is_control, " "), 1000);
            if !is_refused {
                match nats.publish_dead(inlet, letter, &reason).await {
                    Ok(()) => {
                        warn!(subject, sequence, reason, "refused a message; it is on tidings.dead.{}", inlet.name());
                        continue;
                    }
                    Err(error) if !nats.is_connected() => return Err(error),
                    Err(error) => warn!("cannot put a dead letter on NATS: {}", plainly(&error)),
                }
                is_refused = true;
            }
            warn!(subject, sequence, reason, "refused a message; it is set aside, and the status page lists it");
            let payload = letter.payload.clone();
            self.change(move |core| core.store.add_reject(Some(&subject), &reason, &payload)).await?;
        }
        Ok(())
    }
}
