//! Bounds the memory that request bodies use, without letting a slow client starve the others.
//!
//! A body is spooled to a temporary file as it arrives. It counts against a memory budget only once it is complete.

use std::io::{Read, Seek, Write};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use axum::body::{Body, HttpBody};
use axum::extract::{Request, State};
use axum::http::StatusCode;
use axum::middleware::Next;
use axum::response::Response;
use flate2::read::MultiGzDecoder;
use futures_util::StreamExt;
use tempfile::SpooledTempFile;
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::task::block_in_place;
use tokio::time::{Instant, timeout, timeout_at};

use super::problem::too_large;
use super::{HttpResult, MAX_BODY_BYTES, Problem};
use crate::service::metrics::Metrics;
use crate::unavailable::unavailable;

/// A body up to this size is spooled in memory. The disk budget is reserved in steps of the same size.
const SPOOL_THRESHOLD_BYTES: usize = 256 << 10;
/// The bytes of disk that spooled bodies may use. Each budget has one permit per byte.
static DISK_BUDGET: Semaphore = Semaphore::const_new(16 * MAX_BODY_BYTES);
/// The decompressed bytes of the large bodies that are being handled. Small bodies have two budgets of their own, one
/// for items and one for all other requests.
static LARGE_BODY_BUDGET: Semaphore = Semaphore::const_new(MAX_BODY_BYTES);
static SMALL_ITEMS_BUDGET: Semaphore = Semaphore::const_new(32 * MAX_SMALL_BODY_BYTES);
static SMALL_OTHERS_BUDGET: Semaphore = Semaphore::const_new(32 * MAX_SMALL_BODY_BYTES);
const MAX_SMALL_BODY_BYTES: usize = 1 << 20;
/// The minimum that a body is charged to its memory budget.
const MIN_CHARGED_BYTES: usize = 64 << 10;
/// How long a client may send nothing.
const IDLE_TIMEOUT: Duration = Duration::from_secs(30);
/// How long a complete body waits for its memory budget before the request is answered with 429.
const BUDGET_TIMEOUT: Duration = Duration::from_secs(1);
/// The upload rate that is required while the disk budget is more than half used.
const MIN_BYTES_PER_SECOND: f64 = 256.0 * 1024.0;

#[derive(Clone)]
pub struct Buffering {
    /// The folder for temporary files.
    pub folder: Arc<Path>,
    pub metrics: Arc<Metrics>,
}

/// Buffers the body, and holds its share of the memory budget until the handler returns. It must run after
/// authorization, so that anonymous clients cannot use up the budgets.
pub async fn buffer(State(buffering): State<Buffering>, request: Request, next: Next) -> HttpResult<Response> {
    if request.method().is_safe() || request.body().is_end_stream() {
        return Ok(next.run(request).await);
    }
    let (parts, body) = request.into_parts();
    let (mut file, disk_permits) = spool(&buffering, body).await?;
    let size = with_file(&mut file, decompressed_size)?.clamp(MIN_CHARGED_BYTES, MAX_BODY_BYTES);
    let budget = match parts.uri.path() {
        _ if size > MAX_SMALL_BODY_BYTES => &LARGE_BODY_BUDGET,
        "/v1/items" => &SMALL_ITEMS_BUDGET,
        _ => &SMALL_OTHERS_BUDGET,
    };
    let Ok(Ok(_permit)) = timeout(BUDGET_TIMEOUT, budget.acquire_many(size as u32)).await else {
        return Err(overloaded(&buffering.metrics));
    };
    let mut bytes = Vec::new();
    with_file(&mut file, |file| {
        file.rewind()?;
        file.read_to_end(&mut bytes)
    })?;
    drop((file, disk_permits));
    Ok(next.run(Request::from_parts(parts, bytes.into())).await)
}

/// Reads the body into a temporary file. Also returns the permits for the disk space that the file uses.
async fn spool(buffering: &Buffering, body: Body) -> HttpResult<(SpooledTempFile, Vec<SemaphorePermit<'static>>)> {
    let mut chunks = body.into_data_stream();
    let mut file = tempfile::spooled_tempfile_in(SPOOL_THRESHOLD_BYTES, &buffering.folder);
    let mut size = 0;
    let mut disk_permits = Vec::new();
    let mut is_within_budget = true;
    let stalled = |_| Problem::new(StatusCode::REQUEST_TIMEOUT, "the body stopped coming, or came too slowly");
    let mut deadline = Instant::now() + IDLE_TIMEOUT;
    while let Some(chunk) = timeout_at(deadline, chunks.next()).await.map_err(stalled)? {
        let chunk = chunk.map_err(|_| Problem::invalid("the request's body was cut off"))?;
        size += chunk.len();
        let is_disk_scarce = !disk_permits.is_empty() && DISK_BUDGET.available_permits() < 8 * MAX_BODY_BYTES;
        deadline = next_deadline(deadline, Instant::now(), chunk.len(), is_disk_scarce);
        if size > MAX_BODY_BYTES {
            return Err(too_large());
        }
        while is_within_budget && size > SPOOL_THRESHOLD_BYTES * (disk_permits.len() + 1) {
            match DISK_BUDGET.try_acquire_many(SPOOL_THRESHOLD_BYTES as u32) {
                Ok(permit) => disk_permits.push(permit),
                Err(_) => is_within_budget = false,
            }
        }
        // Over the budget, the rest is read and discarded: a client that is cut off while sending never sees the 429.
        if is_within_budget {
            with_file(&mut file, |file| file.write_all(&chunk))?;
        }
    }
    if is_within_budget { Ok((file, disk_permits)) } else { Err(overloaded(&buffering.metrics)) }
}

/// Returns the deadline for the next chunk. While the disk budget is scarce, a body that uses it must keep up the
/// minimum rate.
fn next_deadline(deadline: Instant, now: Instant, bytes: usize, is_disk_scarce: bool) -> Instant {
    let earned = Duration::from_secs_f64(bytes as f64 / MIN_BYTES_PER_SECOND);
    if is_disk_scarce { (deadline + earned).min(now + IDLE_TIMEOUT) } else { now + IDLE_TIMEOUT }
}

fn with_file<T>(
    file: &mut SpooledTempFile,
    work: impl FnOnce(&mut SpooledTempFile) -> std::io::Result<T>,
) -> anyhow::Result<T> {
    let outcome = if file.is_rolled() { block_in_place(|| work(file)) } else { work(file) };
    outcome.context(unavailable("the request cannot be kept on the disk, which may be full"))
}

/// Returns the size of the body, or its size after decompression if it is gzip and that is larger. The file must be
/// positioned at its end.
fn decompressed_size(file: &mut SpooledTempFile) -> std::io::Result<usize> {
    let size = file.stream_position()? as usize;
    let mut start = Vec::new();
    file.rewind()?;
    file.take(2).read_to_end(&mut start)?;
    if start != b"\x1f\x8b" {
        return Ok(size);
    }
    file.rewind()?;
    let mut text = MultiGzDecoder::new(file).take(MAX_BODY_BYTES as u64);
    // Corrupt gzip is left for the handler, which reports it and accepts the data before the damage.
    _ = block_in_place(|| std::io::copy(&mut text, &mut std::io::sink()));
    Ok(size.max(MAX_BODY_BYTES - text.limit() as usize))
}

fn overloaded(metrics: &Metrics) -> Problem {
    metrics.overload.inc();
    let problem =
        Problem::new(StatusCode::TOO_MANY_REQUESTS, "more is coming in than can be handled; send it again shortly");
    Problem { retry_after: Some(Duration::from_secs(1)), ..problem }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn slow_upload_times_out_only_while_disk_budget_is_scarce() {
        let lasts = |bytes_a_second, is_disk_scarce| {
            let start = Instant::now();
            let mut seconds = (1..100).map(|second| start + Duration::from_secs(second));
            let step =
                |deadline, now| (now <= deadline).then(|| next_deadline(deadline, now, bytes_a_second, is_disk_scarce));
            seconds.try_fold(start + IDLE_TIMEOUT, step).is_some()
        };
        assert_eq!([lasts(1, false), lasts(1, true), lasts(300_000, true)], [true, false, true]);
    }
}
