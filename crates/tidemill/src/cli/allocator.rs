//! The process's allocator, and how it is kept near the memory limit.

use std::time::Duration;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const RETURN_MEMORY_EVERY: Duration = Duration::from_millis(500);
/// Huge pages make batches a few percent faster, and keep about a fifth more memory resident, as a page is used or
/// given back only whole. Under a lower limit, the memory matters more.
const LEAST_LIMIT_FOR_HUGE_PAGES: u64 = 2 << 30;

pub fn suit_pages_to(memory_limit: u64) {
    if memory_limit >= LEAST_LIMIT_FOR_HUGE_PAGES {
        return;
    }
    // SAFETY: it takes no pointer. If it fails, the process only keeps its huge pages.
    #[cfg(target_os = "linux")]
    #[allow(unsafe_code)]
    unsafe {
        let unused: libc::c_ulong = 0;
        libc::prctl(libc::PR_SET_THP_DISABLE, libc::c_ulong::from(true), unused, unused, unused);
    }
}

/// The allocator gives freed memory back only in the course of other work, so without this a server
/// that falls quiet would keep its peak.
pub async fn return_memory() {
    loop {
        tokio::time::sleep(RETURN_MEMORY_EVERY).await;
        // SAFETY: it takes no pointer, and any thread may call it at any time.
        #[allow(unsafe_code)]
        unsafe {
            libmimalloc_sys::mi_collect(false);
        }
    }
}
