//! Each item's embedding, computed once and then kept.

use anyhow::Result;
use tidings_match::item::Item;

use super::Core;

impl Core {
    /// Gives each item its embedding, if embeddings are on. An item comes with its number, or 0 if it is not stored.
    pub(super) fn understand<'a>(&self, items: impl IntoIterator<Item = (u64, &'a mut Item)>) -> Result<()> {
        let Some(embedder) = self.engine.embedder() else { return Ok(()) };
        let mut missing = Vec::new();
        for (number, item) in items {
            item.meaning = self.store.meaning(number, &embedder.name)?;
            missing.extend(item.meaning.is_none().then_some((number, item)));
        }
        crate::engine::embed_items(embedder, missing.iter_mut().map(|(_, item)| &mut **item).collect::<Vec<_>>());
        let mut computed = missing
            .iter()
            .filter_map(|(number, item)| Some((*number, item.meaning.as_ref()?)))
            .filter(|(number, _)| *number > 0);
        self.store.transaction(|| {
            computed.try_for_each(|(number, meaning)| self.store.save_meaning(number, &embedder.name, meaning))
        })
    }
}
