//! Lets a cancelled query stop in the middle of planning or of a long function call.
//!
//! DataFusion stops a plan only between two batches, and never while it optimises. Its configuration does reach every
//! optimizer rule and every call, on any thread, so the query's token travels there: [`set_token`] puts it in, and
//! [`check_cancelled`] fails once it is cancelled. Without a token, nothing is ever cancelled.
//!
//! A physical plan keeps the configuration that it was planned with, so it must not outlive the use of its token.

use datafusion::common::Result;
use datafusion::common::config::ConfigOptions;
use tidemill_common::Kind;
use tokio_util::sync::CancellationToken;

use crate::config_value::ConfigValue;

impl ConfigValue for CancellationToken {
    const KEY: &'static str = "cancellation";
}

/// Makes whatever is planned or evaluated with `options` stop soon after `token` is cancelled.
pub fn set_token(options: &mut ConfigOptions, token: CancellationToken) {
    token.store_in(options);
}

/// Fails with [`Kind::Unavailable`] if `options` has a token that is cancelled.
pub fn check_cancelled(options: &ConfigOptions) -> Result<()> {
    match CancellationToken::find_in(options) {
        Some(token) if token.is_cancelled() => Err(Kind::Unavailable.error("the query was cancelled").into()),
        _ => Ok(()),
    }
}

/// Checks for cancellation in a hot loop. Reading the token takes a lock, so it is read only now and then.
pub(crate) struct PeriodicCheck<'a> {
    options: &'a ConfigOptions,
    unchecked_work: usize,
}

impl<'a> PeriodicCheck<'a> {
    /// This much work takes some milliseconds.
    const INTERVAL: usize = 1 << 22;

    pub fn new(options: &'a ConfigOptions) -> Self {
        Self { options, unchecked_work: 0 }
    }

    /// Counts `work`, in bytes scanned or values compared.
    #[inline]
    pub fn advance(&mut self, work: usize) -> Result<()> {
        self.unchecked_work += work;
        if self.unchecked_work < Self::INTERVAL {
            return Ok(());
        }
        self.unchecked_work = 0;
        check_cancelled(self.options)
    }
}
