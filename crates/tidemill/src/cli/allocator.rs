//! The process's allocator, and how it is kept near the memory limit.

use std::time::Duration;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// How often freed memory is given back, while the process takes under half of its limit and otherwise.
const SLOW_POLL: Duration = Duration::from_millis(200);
const FAST_POLL: Duration = Duration::from_millis(10);
/// Huge pages make batches a few percent faster, and keep about a fifth more memory resident, as a page is used or
/// given back only whole. Under a lower limit, the memory matters more.
const LEAST_LIMIT_FOR_HUGE_PAGES: u64 = 2 << 30;

pub fn keep_near(memory_limit: u64) -> std::io::Result<()> {
    suit_pages_to(memory_limit);
    std::thread::Builder::new().name("memory".into()).spawn(move || return_memory(memory_limit))?;
    Ok(())
}

fn suit_pages_to(memory_limit: u64) {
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

/// The allocator keeps freed memory for a second, which saves page faults, and then gives it back only in the course
/// of other work. So a busy server would pass its limit by all that it frees in a second, and one that falls quiet
/// would keep its peak.
fn return_memory(memory_limit: u64) {
    let mut poll = FAST_POLL;
    loop {
        std::thread::sleep(poll);
        let resident = resident_bytes().unwrap_or(0);
        poll = if resident < memory_limit / 2 { SLOW_POLL } else { FAST_POLL };
        let at_once = resident > memory_limit;
        // SAFETY: it takes no pointer, and any thread may call it at any time.
        #[allow(unsafe_code)]
        unsafe {
            libmimalloc_sys::mi_collect(at_once);
        }
    }
}

/// `None` where there is no `/proc`.
fn resident_bytes() -> Option<u64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:"))?;
    let kilobytes: u64 = line.trim().strip_suffix(" kB")?.parse().ok()?;
    Some(kilobytes << 10)
}
