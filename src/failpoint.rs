//! Failpoints: named steps at which a test can make the daemon fail. They do nothing without the feature `internals`.

/// Marks a step that can be made to fail. With `FAILPOINT=error:STEP:N`, every Nth call for that step returns an error.
/// With `FAILPOINT=abort:STEP:N`, the Nth call aborts the process.
#[cfg(feature = "internals")]
pub fn failpoint(step: &str) -> anyhow::Result<()> {
    use std::sync::LazyLock;
    use std::sync::atomic::{AtomicU64, Ordering};

    struct Config {
        aborts: bool,
        step: String,
        period: u64,
    }

    static CALLS: AtomicU64 = AtomicU64::new(0);
    static CONFIG: LazyLock<Option<Config>> = LazyLock::new(|| {
        let variable = std::env::var("FAILPOINT").ok()?;
        let [action, step, period] = variable.split(':').collect::<Vec<_>>()[..] else { return None };
        Some(Config { aborts: action == "abort", step: step.into(), period: period.parse().ok()? })
    });

    if let Some(config) = &*CONFIG
        && config.step == step
        && (CALLS.fetch_add(1, Ordering::Relaxed) + 1).is_multiple_of(config.period)
    {
        tracing::warn!("failpoint {step}");
        if config.aborts {
            std::process::abort();
        }
        anyhow::bail!("failpoint {step}");
    }
    Ok(())
}

#[cfg(not(feature = "internals"))]
pub fn failpoint(_: &str) -> anyhow::Result<()> {
    Ok(())
}
