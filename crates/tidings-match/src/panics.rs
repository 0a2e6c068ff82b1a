//! Catches panics, so that a bug triggered by one item or profile does not stop the others.

use std::any::Any;
use std::panic::{AssertUnwindSafe, catch_unwind};

/// A panic that was caught, with its message.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[error("a bug in Tidings was set off ({0})")]
pub struct Panic(String);

impl From<Box<dyn Any + Send>> for Panic {
    fn from(payload: Box<dyn Any + Send>) -> Self {
        let message = payload.downcast_ref::<&str>().copied().or(payload.downcast_ref::<String>().map(String::as_str));
        Self(message.unwrap_or("no message").chars().take(200).collect())
    }
}

/// Runs `work`, and returns any panic as an error. After a panic, the caller must discard or rebuild whatever `work`
/// was modifying.
pub fn catch_panic<T>(work: impl FnOnce() -> T) -> Result<T, Panic> {
    catch_unwind(AssertUnwindSafe(work)).map_err(Panic::from)
}

/// A failpoint for tests. With `PANIC_AT=STEP:TEXT` in the environment, this panics at that step for every subject that
/// contains the text. It compiles to nothing without the feature `internals`.
#[inline]
pub fn panic_point(step: &str, subject: &str) {
    static PLAN: std::sync::LazyLock<Option<String>> = std::sync::LazyLock::new(|| std::env::var("PANIC_AT").ok());
    if cfg!(feature = "internals")
        && let Some((chosen, text)) = PLAN.as_ref().and_then(|plan| plan.split_once(':'))
    {
        assert!(chosen != step || !subject.contains(text), "panic point {step}");
    }
}
