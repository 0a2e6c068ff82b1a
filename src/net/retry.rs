//! How long to wait before trying again.

use std::time::Duration;

use jiff::Timestamp;

const MAX_BACKOFF: Duration = Duration::from_secs(3600);
/// A longer `Retry-After` is probably a mistake, and is clamped to this.
const MAX_RETRY_AFTER: Duration = Duration::from_secs(86_400);

/// Returns the delay before a retry: one second after the first failure, doubling up to an hour. `jitter` is any
/// number. It adds up to a quarter, so that deliveries that failed together are not all retried together.
pub fn backoff(failures: u32, jitter: u64) -> Duration {
    let doubled = Duration::from_secs(1 << failures.saturating_sub(1).min(20)).min(MAX_BACKOFF);
    doubled + doubled * (jitter % 16) as u32 / 64
}

/// Parses a `Retry-After` header, which holds either seconds or an HTTP date.
pub fn parse_retry_after(header: &str, now: Timestamp) -> Option<Duration> {
    let wait = match header.trim().parse::<f64>() {
        Ok(seconds) => Duration::try_from_secs_f64(seconds).ok()?,
        Err(_) => tidings_match::text::date::parse(header)?.duration_since(now).try_into().ok()?,
    };
    Some(wait.min(MAX_RETRY_AFTER))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn waits_double_from_a_second_to_an_hour() {
        assert_eq!([1, 2, 3, 13, 1000].map(|failures| backoff(failures, 0).as_secs()), [1, 2, 4, 3600, 3600]);
        assert_eq!(backoff(7, 15).as_secs(), 79);
    }

    #[test]
    fn retry_after_is_seconds_or_a_date() {
        let now = "2026-03-02T09:30:00Z".parse().unwrap();
        let seconds = |header| parse_retry_after(header, now).map(|wait| wait.as_secs());
        assert_eq!(
            ["120", "Mon, 02 Mar 2026 09:31:00 GMT", "9999999", "-1", "soon"].map(seconds),
            [Some(120), Some(60), Some(86_400), None, None]
        );
    }
}
