//! Computing the sentence embedding of an item from its title and body.

use rayon::prelude::*;
use tidings_embed::Embedder;
use tidings_match::item::Item;
use tidings_match::text::Passage;

/// Does nothing if the item already has an embedding.
pub fn embed_item(embedder: &Embedder, item: &mut Item) {
    if item.meaning.is_none() {
        let [title, body] = [item.title(), item.body()].map(|text| Passage::new(text, item.format()).text);
        item.meaning = embedder.embed(&format!("{title}\n{body}"));
    }
}

pub fn embed_items<'a>(embedder: &Embedder, items: impl IntoParallelIterator<Item = &'a mut Item>) {
    items.into_par_iter().for_each(|item| embed_item(embedder, item));
}
