//! What only the engine that has a profile can tell, asked here or of another shard's node.

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::{Context, Result};
use futures_util::StreamExt;
use futures_util::future::join_all;
use jiff::Timestamp;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tidings_match::item::Item;
use tracing::warn;

use super::{Core, Daemon, Doubt, LearnedTerm, Refusal};
use crate::engine::Explanation;
use crate::nats::Inlet;
use crate::shard::Shard;
use crate::store::Ledger;

const AT_ONCE: usize = 64;

#[derive(Serialize, Deserialize)]
enum Question {
    /// Answered once these profiles' models reflect every change so far.
    Trained(Vec<String>),
    Terms(String, usize),
    Doubts(String, usize),
    /// `id` is the item's, which one that was sent with none does not hold itself.
    Explain {
        profile: String,
        id: String,
        item: Box<Item>,
        arrived: Timestamp,
    },
}

impl Core {
    fn explain(&self, profile: &str, item: Item, arrived: Timestamp) -> Result<Explanation, Refusal> {
        let out_of_force = || Refusal::Conflict(format!("the profile `{profile}` is not in force; the log says why"));
        self.engine.explain(profile, &self.engine.document(item, arrived)).ok_or_else(out_of_force)
    }
}

impl Daemon {
    /// Waits until these profiles' models reflect every change made so far. A shard that is down is not waited
    /// for: it takes in every change before its next item.
    pub async fn trained(&self, profiles: Vec<String>) -> Result<(), Refusal> {
        let mut by_shard = BTreeMap::<_, Vec<_>>::new();
        profiles.into_iter().for_each(|id| by_shard.entry(self.shard().of(&id)).or_default().push(id));
        let asked = by_shard.into_iter().map(|(shard, ids)| self.ask::<()>(shard, Question::Trained(ids)));
        join_all(asked).await.into_iter().filter(|outcome| !matches!(outcome, Err(Refusal::Busy(_)))).collect()
    }

    pub async fn learned_terms(&self, id: &str, limit: usize) -> Result<Vec<LearnedTerm>, Refusal> {
        self.ask(self.shard().of(id), Question::Terms(id.into(), limit)).await
    }

    pub async fn doubts(&self, id: &str, limit: usize) -> Result<Vec<Doubt>, Refusal> {
        self.ask(self.shard().of(id), Question::Doubts(id.into(), limit)).await
    }

    pub async fn explain(&self, profile: &str, item: Item, arrived: Timestamp) -> Result<Explanation, Refusal> {
        let question = Question::Explain { profile: profile.into(), id: item.id().into(), item: item.into(), arrived };
        self.ask(self.shard().of(profile), question).await
    }

    async fn ask<T: DeserializeOwned>(&self, shard: Shard, question: Question) -> Result<T, Refusal> {
        let answer = match self.nats.as_ref().filter(|_| shard != self.shard()) {
            None => self.answer(question).await?,
            Some(nats) => {
                self.shared().await?;
                let away =
                    |error| Refusal::Busy(format!("shard {shard}, which has this profile, does not answer: {error}"));
                let reply = nats.ask(shard, json!(question).to_string().into()).await.map_err(away)?;
                let reply: Result<Value, String> = serde_json::from_slice(&reply).context("another node's answer")?;
                reply.map_err(Refusal::Conflict)?
            }
        };
        Ok(serde_json::from_value(answer).context("another node's answer")?)
    }

    async fn answer(&self, question: Question) -> Result<Value, Refusal> {
        match question {
            Question::Trained(profiles) => Ok(json!(self.trained_here(profiles).await?)),
            Question::Terms(id, limit) => self.change(move |core| Ok(json!(core.learned_terms(&id, limit)?))).await,
            Question::Doubts(id, limit) => self.change(move |core| Ok(json!(core.doubts(&id, limit)?))).await,
            Question::Explain { profile, id, mut item, arrived } => {
                item.identify(id);
                self.change(move |core| Ok(json!(core.explain(&profile, *item, arrived)?))).await
            }
        }
    }

    pub(super) async fn trained_here(&self, profiles: Vec<String>) -> Result<()> {
        Ok(self.core.call(|core| core.when_trained(profiles)).await?.await?)
    }
}

async fn reply(daemon: Arc<Daemon>, message: async_nats::Message) {
    let Some(nats) = &daemon.nats else { return };
    let work = async {
        let question = serde_json::from_slice(&message.payload).context("the question is not understood")?;
        for ledger in [Ledger::Profiles, Ledger::Judgements] {
            daemon.read_to_end(nats, Inlet::Ledger(ledger)).await?;
        }
        daemon.answer(question).await
    };
    let answer = work.await.map_err(|refusal| refusal.to_string());
    let sent = nats.reply(message, json!(answer).to_string().into()).await;
    _ = sent.inspect_err(|error| warn!("cannot answer shard 1: {error:#}"));
}

/// Answers the first shard, from all that it has put on NATS so far.
pub async fn answer_questions(daemon: Arc<Daemon>) -> Result<()> {
    let questions = daemon.nats.as_ref().context("NATS is not in use")?.questions(daemon.shard()).await?;
    let stopping = daemon.stopping.clone();
    stopping
        .run_until_cancelled(questions.for_each_concurrent(AT_ONCE, move |message| reply(daemon.clone(), message)))
        .await;
    Ok(())
}
