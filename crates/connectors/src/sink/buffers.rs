//! Shares the memory for unwritten rows among the sinks that have files open.

use std::sync::Arc;

/// With less, a sink would write row groups of a few rows each.
const LEAST_SHARE_BYTES: usize = 4 << 20;

/// One for each process.
pub struct SinkBuffers {
    bytes: usize,
    /// Each share has a clone, so its count says how many there are.
    holders: Arc<()>,
}

/// One sink's part, for as long as it is kept. It shrinks as others take theirs.
pub(super) struct BufferShare {
    all_bytes: usize,
    holders: Arc<()>,
}

impl SinkBuffers {
    pub fn new(bytes: usize) -> Self {
        Self { bytes, holders: Arc::default() }
    }

    pub(super) fn share(&self) -> BufferShare {
        BufferShare { all_bytes: self.bytes, holders: Arc::clone(&self.holders) }
    }
}

impl BufferShare {
    pub fn bytes(&self) -> usize {
        let shares = Arc::strong_count(&self.holders).saturating_sub(1).max(1);
        (self.all_bytes / shares).max(LEAST_SHARE_BYTES)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_share_shrinks_while_others_are_held() {
        let buffers = SinkBuffers::new(60 << 20);
        let first = buffers.share();
        let others = [buffers.share(), buffers.share()];
        assert_eq!(first.bytes(), 20 << 20);
        drop(others);
        assert_eq!(first.bytes(), 60 << 20);
    }
}
